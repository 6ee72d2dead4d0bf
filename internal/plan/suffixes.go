package plan

import (
	"cmp"
	"fmt"

	"github.com/sdproxy/sdproxy/wire"
)

// A crossing is one zone's way to one interface, on which all copies have one suffix.
type crossing struct {
	zone   wire.Name // folded
	target string
}

// suffixes returns those that the mirrors use: the first that is given.
func (p *Plan) suffixes() map[crossing]string {
	suffixes := map[crossing]string{}
	for _, f := range p.Feeds {
		if f.Suffix == "" {
			continue
		}
		for _, domain := range p.members(f.From) {
			c := crossing{domain.Fold(), f.Target}
			suffixes[c] = cmp.Or(suffixes[c], f.Suffix)
		}
	}
	return suffixes
}

// suffixAdvice is about a remote's devices that can pass for local ones, and
// about suffixes that are not used.
func (p *Plan) suffixAdvice() (advice []string) {
	getsNoCopies := map[string]bool{}
	for _, target := range p.Targets {
		getsNoCopies[target.Name] = target.Index != 0 && !target.CarriesMulticast()
	}
	var bare []string
	suffixes := p.suffixes()
	for _, f := range p.Feeds {
		for _, domain := range p.members(f.From) {
			zone, used := p.zone(domain), suffixes[crossing{domain.Fold(), f.Target}]
			switch {
			case zone == nil || getsNoCopies[f.Target]:
			case used == "" && f.Shared && zone.Remote && !p.IsJoin(f.From): // a join has none only if that is meant
				bare = append(bare, p.nameOf(domain))
			case f.Suffix != "" && f.Suffix != used:
				advice = append(advice, fmt.Sprintf("%s has the suffixes %q and %q on %s, and only the first is used; make them the same",
					p.nameOf(domain), used, f.Suffix, wire.Printable(f.Target)))
			}
		}
	}
	if len(bare) > 0 {
		advice = append(advice, fmt.Sprintf("a share from %s has no suffix, so a name such as nas.local passes to a remote device "+
			`when the local one is off; add one, like suffix = "parents" for nas-parents.local`, List(distinct(bare))))
	}
	return distinct(advice)
}
