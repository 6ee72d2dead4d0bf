package bridge

import (
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// Under a rule that names types, the list of types is made from the rule. When a
// reload lifts it, the new view borrows those records, in the rounds of presume.go.

// borrowTypes keeps the types that a former rule named, if the new one allows
// them, until the source has listed its own. Nobody had asked it for those.
func (v *view) borrowTypes(former *view) {
	if len(v.inputs) == 0 || v.shape() != dnssd.Types {
		return
	}
	b, wereNamed := v.bridge(), len(former.inputs) == 0
	for key, before := range former.entries.All() {
		failures, wasBorrowed := b.presumed.borrowed[before]
		_, isKnown := v.entries.Get(key)
		if isKnown || !before.visible {
			continue
		}
		if wereNamed || wasBorrowed {
			v.admit(wire.Change{Record: before.Record})
		}
		if e, isAdmitted := v.entries.Get(key); isAdmitted {
			b.startPresumptions().borrowed[e] = failures
		}
	}
}

// reviewBorrowed drops the borrowed copies that are confirmed or have failed, and
// adds the views of the others to toAsk.
func (p *presumptions) reviewBorrowed(toAsk map[*view]struct{}) {
	for e := range p.borrowed {
		if e.view.closed {
			delete(p.borrowed, e)
			continue
		}
		in := e.view.inputs[0]
		in.read()
		if !in.hasQueryToCome() {
			p.borrowed[e]++
		}
		if e.copies > 1 || p.borrowed[e] >= presumeRounds {
			delete(p.borrowed, e)
			e.view.remove(e.Record)
		} else {
			toAsk[e.view] = struct{}{}
		}
	}
}
