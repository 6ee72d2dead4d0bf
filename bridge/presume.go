package bridge

import (
	"cmp"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A presumption is the [reconfirm.Subject] for the records that one reload would
// hide only for lack of knowledge. They show while their sources are asked.
//
// A reload can put a gate before a record. Nobody wanted the gate's records until
// then, so they may have expired while the device was well. It can also lift a
// rule that named the types, which the source has then never been asked for.
type presumption struct {
	bridge       *Bridge
	entries      map[*entry]struct{}
	verification *reconfirm.Verification
	rounds       int // of queries that have gone out
	askedAt      time.Time
}

func (p *presumption) add(m move) {
	if m.to == nil {
		return
	}
	for _, to := range m.to.partsOrSelf() {
		for _, from := range m.from.partsOrSelf() {
			if from.key == to.key {
				p.addShown(from, to)
			}
		}
	}
}

func (v *view) partsOrSelf() []*view {
	if v.scope.merge != nil {
		return v.held()
	}
	return []*view{v}
}

func (p *presumption) addShown(from, to *view) {
	isTypes := len(to.inputs) > 0 && to.shape() == dnssd.Types
	for key, before := range from.entries.All() {
		_, isKnown := to.entries.Get(key)
		wasOnlyNamed := len(from.inputs) == 0 || before.isLent
		lends := isTypes && before.visible && !isKnown && wasOnlyNamed
		if lends {
			to.admit(wire.Change{Record: before.Record})
		}
		e, isKnown := to.entries.Get(key)
		if !isKnown || !before.visible {
			continue
		}
		e.isLent = e.isLent || lends
		if len(e.awaited()) == 0 {
			continue
		}
		// Beginning afresh would let frequent reloads keep the dead.
		holder := cmp.Or(p.bridge.presumed[before], p)
		if holder.entries == nil {
			holder.entries = map[*entry]struct{}{}
		}
		holder.entries[e], p.bridge.presumed[e] = struct{}{}, holder
		e.show(e.mayShow())
	}
}

func (p *presumption) begin() {
	if len(p.entries) > 0 {
		p.verification = reconfirm.Verify((*publishingLock)(p.bridge), p, reconfirm.Reloaded.Rule())
	}
}

func (e *entry) isPresumed() bool { return e.view.bridge().presumed[e] != nil }

func (e *entry) dropPresumption() {
	presumed := e.view.bridge().presumed
	if p := presumed[e]; p != nil {
		delete(presumed, e)
		delete(p.entries, e)
		if len(p.entries) == 0 {
			p.verification.Stop()
		}
	}
}

// endPresumption leaves e to what its source has said.
func (e *entry) endPresumption() {
	e.dropPresumption()
	e.show(e.mayShow())
	if e.isLent {
		e.isLent = false
		e.view.remove(e.Record)
	}
}

// Ask begins a round, once the last one's queries have gone out. Asking sooner
// could keep the source's queue from ever emptying.
func (p *presumption) Ask() {
	if time.Since(p.askedAt) < time.Second {
		return
	}
	views := map[*view]struct{}{}
	for e := range p.entries {
		if slices.ContainsFunc(e.awaited(), (*input).hasQueryToCome) {
			return
		}
		// Some devices send the gate's records only along with e.
		views[cmp.Or(e.gate, e.view)], views[e.view] = struct{}{}, struct{}{}
	}
	p.rounds++
	p.askedAt = time.Now()
	for v := range views {
		v.askAfresh(v.asker.Value())
	}
}

func (p *presumption) Evidence() reconfirm.Evidence {
	for e := range p.entries {
		for _, in := range e.awaited() {
			in.read() // a source does not notify when a query leaves its queue
		}
		if len(e.awaited()) == 0 {
			e.endPresumption()
		}
	}
	return reconfirm.Evidence{Answered: len(p.entries) == 0, Failed: p.rounds}
}

func (p *presumption) Conclude(bool) {
	for e := range p.entries {
		e.endPresumption()
	}
}

// awaited returns the inputs whose answers are not in yet, and could open e's
// gate. A voucher has none: access fails closed.
func (e *entry) awaited() (inputs []*input) {
	if e.isLent && e.copies == 1 {
		return e.view.inputs
	}
	gate := e.gate
	if gate == nil || gate.visible > 0 || gate.key.kind == vouchersView {
		return nil
	}
	if gate.isUnheard() {
		return gate.inputs
	}
	for _, behind := range gate.entries.All() {
		inputs = append(inputs, behind.awaited()...)
	}
	return inputs
}

// isUnheard reports whether v is empty only for lack of an answer. IPv6 addresses
// are not the whole of one: by IPv6, Avahi sends its link-local address and no A.
func (v *view) isUnheard() bool {
	if v.key.kind == addressesView && len(v.inputs) > 0 {
		if ipv4 := v.inputs[0]; !ipv4.denied {
			return ipv4.records == 0
		}
	}
	return !v.heardAny()
}

func (in *input) hasQueryToCome() bool { return in.queued || in.awaitsFirstQuery() }
