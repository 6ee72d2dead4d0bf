package bridge

import (
	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// followMembers feeds a merge's view from the same question in each member.
// asked has the client's case, which some devices insist on.
func (v *view) followMembers(asked wire.Name) {
	for _, member := range v.scope.members {
		name, ok := asked.Rebase(v.scope.merge.apex, member.origin.Domain)
		q := wire.Question{Name: name, Type: dns.TypePTR}
		if !ok || !member.mayAsk(q) {
			continue
		}
		source := member.open(viewKey{Question: q}, v.asker.Value())
		v.hold(source)
		for _, r := range source.records() {
			v.merge(wire.Change{Record: r}, member.origin)
		}
		out := source.connect()
		out.merges = append(out.merges, v)
	}
}

// merge applies a member's change. Instances stay in the member's domain;
// only the lists move.
func (v *view) merge(c wire.Change, from *origin) {
	toMerge := func(name wire.Name) (wire.Name, bool) { return name.Rebase(from.Domain, v.scope.merge.apex) }
	owner, _ := from.parse(c.Name)
	var ok bool
	c.Name, ok = toMerge(c.Name)
	if ok && owner.Shape == dnssd.Types {
		c.Record, ok = c.MapNames(toMerge)
	}
	switch {
	case !ok:
	case c.Removed:
		v.remove(c.Record)
	default:
		v.add(c.Record, condition{})
	}
}
