package bridge

import (
	"slices"
	"time"
)

// A reload can put a gate before a record that a subscriber holds. Nobody wanted
// the gate's records until then, so they may have expired while the device was
// well. The entry is presumed: it shows while the source is asked.

const (
	presumeGap = time.Second
	// presumeRounds is how many rounds of queries must fail. At 20 % loss a third do.
	presumeRounds = 15
)

type presumptions struct {
	failures map[*entry]int
	// borrowed are entries with a copy that the source has not given, and their failures.
	borrowed map[*entry]int
	timer    *time.Timer // nil while there are none
}

func (e *entry) isPresumed() bool {
	_, is := e.view.bridge().presumed.failures[e]
	return is
}

func (e *entry) dropPresumption() { delete(e.view.bridge().presumed.failures, e) }

// presume keeps showing what the move would hide only for lack of knowledge.
func (m move) presume() {
	if m.to == nil {
		return
	}
	for _, to := range m.to.membersOrSelf() {
		for _, from := range m.from.membersOrSelf() {
			if from.key == to.key {
				to.presumeFrom(from)
			}
		}
	}
}

func (v *view) membersOrSelf() []*view {
	if v.scope.merge != nil {
		return v.held()
	}
	return []*view{v}
}

func (v *view) presumeFrom(former *view) {
	v.borrowTypes(former)
	for key, e := range v.entries.All() {
		before, had := former.entries.Get(key)
		if had && before.visible && len(e.awaited()) > 0 {
			v.bridge().beginPresumption(e, before)
		}
	}
}

// awaited returns the inputs whose answers are not in yet, and could open e's
// gate. A voucher has none: access fails closed.
func (e *entry) awaited() (inputs []*input) {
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

// startPresumptions sets the rounds going, unless they are.
func (b *Bridge) startPresumptions() *presumptions {
	p := &b.presumed
	if p.timer == nil {
		p.failures, p.borrowed = map[*entry]int{}, map[*entry]int{}
		p.timer = time.AfterFunc(presumeGap, b.reviewPresumptions)
	}
	return p
}

func (b *Bridge) beginPresumption(e, former *entry) {
	p := b.startPresumptions()
	p.failures[e] = p.failures[former] // or frequent reloads would keep the dead
	e.show(e.mayShow())
}

// reviewPresumptions is one round: it hides what has failed, and asks for the rest.
func (b *Bridge) reviewPresumptions() {
	b.mu.Lock()
	defer b.publishAndUnlock()
	p := &b.presumed
	for e := range p.failures {
		for _, in := range e.awaited() {
			in.read() // a source does not notify when a query leaves its queue
		}
	}
	views := map[*view]struct{}{}
	p.reviewBorrowed(views)
	for e := range p.failures {
		awaited := e.awaited()
		if slices.ContainsFunc(awaited, (*input).hasQueryToCome) {
			continue // asking for the others again could keep the queue from ever emptying
		}
		p.failures[e]++
		if len(awaited) == 0 || p.failures[e] >= presumeRounds {
			e.dropPresumption()
			e.show(e.mayShow())
		} else {
			// Some devices send the gate's records only along with e.
			views[e.gate], views[e.view] = struct{}{}, struct{}{}
		}
	}
	for v := range views {
		v.askAfresh(v.asker.Value())
	}
	if len(p.failures)+len(p.borrowed) == 0 {
		b.endPresumptions()
	} else {
		p.timer.Reset(presumeGap)
	}
}

func (in *input) hasQueryToCome() bool { return in.queued || in.awaitsFirstQuery() }

func (b *Bridge) endPresumptions() {
	if b.presumed.timer != nil {
		b.presumed.timer.Stop()
	}
	b.presumed = presumptions{}
}
