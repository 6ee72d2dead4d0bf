package plan

import (
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/lookup"
)

// stranger is an interface that no rule can name and that has no subnet.
const stranger = "/"

// A verdict says how much of a zone a whole link sees.
type verdict struct{ everything, nothing bool }

// verdicts asks package access what whole links see. It passes on only the rules
// that can bear on a link, so that one more share does not slow every question.
// Zones are known by their place in Bridge.Zones.
type verdicts struct {
	plan *Plan
	// byAddress has the places of each zone's rules that list networks, and byName
	// those of the rules that name an interface.
	byAddress [][]int
	byName    map[zoneAndLink][]int
	// ruled are the zones that have rules, guarded those that hide something from
	// a stranger, and naming those whose rules name an interface.
	ruled, guarded []int
	naming         map[string][]int
	known          map[zoneAndLink]verdict
}

type zoneAndLink struct {
	zone  int
	iface string
}

func newVerdicts(p *Plan) *verdicts {
	v := &verdicts{
		plan: p, byAddress: make([][]int, len(p.Bridge.Zones)), byName: map[zoneAndLink][]int{},
		naming: map[string][]int{}, known: map[zoneAndLink]verdict{},
	}
	for zone, z := range p.Bridge.Zones {
		for i, r := range z.Rules {
			v.addRule(zone, i, r)
		}
		if len(z.Rules) > 0 {
			v.ruled = append(v.ruled, zone)
		}
		if !v.of(zone, stranger).everything {
			v.guarded = append(v.guarded, zone)
		}
	}
	return v
}

func (v *verdicts) addRule(zone, place int, r bridge.Rule) {
	if len(r.Clients) > 0 {
		v.byAddress[zone] = append(v.byAddress[zone], place)
	}
	for _, iface := range r.Interfaces {
		key := zoneAndLink{zone, iface}
		if v.byName[key] == nil {
			v.naming[iface] = append(v.naming[iface], zone)
		}
		v.byName[key] = append(v.byName[key], place)
	}
}

func (v *verdicts) of(zone int, iface string) verdict {
	key := zoneAndLink{zone, iface}
	if known, ok := v.known[key]; ok {
		return known
	}
	grant := v.plan.Gate.Machine.Decide(v.rulesFor(key), lookup.Client{Role: lookup.WholeLink, Interface: iface})
	v.known[key] = verdict{grant.IsEverything(), grant.IsNothing()}
	return v.known[key]
}

func (v *verdicts) rulesFor(key zoneAndLink) (rules []access.Rule) {
	all, named := v.plan.Bridge.Zones[key.zone].Rules, v.byName[key]
	places := slices.Concat(v.byAddress[key.zone], named)
	if len(places) == 0 && len(all) > 0 {
		places = []int{0} // a zone without rules would be open
	}
	slices.Sort(places)
	for _, i := range slices.Compact(places) {
		rule := access.Rule(all[i])
		rule.Interfaces = nil
		if _, isNamed := slices.BinarySearch(named, i); isNamed {
			rule.Interfaces = []string{key.iface}
		}
		rules = append(rules, rule)
	}
	return rules
}

// hidesFrom reports whether any zone but the link's own hides something from it.
func (v *verdicts) hidesFrom(iface string) bool {
	own, _ := v.plan.link(iface)
	hides := func(zone int) bool {
		return !v.plan.Bridge.Zones[zone].Domain.Equal(own.Domain) && !v.of(zone, iface).everything
	}
	if len(v.plan.subnetsOf(iface)) > 0 {
		return slices.ContainsFunc(v.ruled, hides)
	}
	// To a zone that does not name it, it is a stranger.
	return slices.ContainsFunc(v.guarded, hides) || slices.ContainsFunc(v.naming[iface], hides)
}
