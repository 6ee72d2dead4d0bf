package plan

import (
	"fmt"
	"slices"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

// A Wake is a way for Wake-on-LAN, from a share's target to the link of one of its zones.
type Wake struct {
	Target ifwatch.Interface
	Source Link
}

// Wakes returns each way once. Its interfaces need not exist now.
func (p *Plan) Wakes() (wakes []Wake) {
	targets := map[string]ifwatch.Interface{}
	for _, target := range p.Targets {
		targets[target.Name] = target
	}
	for _, z := range p.Bridge.Zones {
		var names []string
		for _, r := range z.Rules {
			if r.Wake {
				names = append(names, r.Interfaces...)
			}
		}
		for _, name := range distinct(names) {
			wakes = append(wakes, Wake{targets[name], p.Links[p.linkByDomain[z.Domain.Fold()]]})
		}
	}
	return wakes
}

// canWake reports whether a domain's devices are on a link that a broadcast reaches.
func (p *Plan) canWake(domain wire.Name) bool {
	i, isLink := p.linkByDomain[domain.Fold()]
	return isLink && !IsTunnel(p.Links[i].State)
}

func (p *planner) warnIfUnwakeable(source wire.Name) {
	domains := p.members(source)
	if len(domains) == 0 { // a join that has had no offer
		domains = []wire.Name{source}
	}
	for _, domain := range domains {
		if !p.canWake(domain) {
			p.warn(`nothing is woken on %s, as this machine cannot broadcast there; remove "wake" from its share`, p.nameOf(domain))
		}
	}
}

// Wakings says what the shares wake, a sentence each.
func (p *Plan) Wakings() (lines []string) {
	var woken relation[sight]
	for _, f := range p.Feeds {
		if !f.wake {
			continue
		}
		for _, zone := range p.zonesOf(f.From) {
			a := p.accounts()[zone]
			switch waking := a.decideLink(f.Target).grant.Waking(); {
			case waking.IsEverything():
				woken.add(sight{what: "any device"}, wire.Printable(f.Target), a.source)
			case !waking.IsNothing() && f.What != nothing:
				woken.add(sight{"what it is shown of " + f.What, ", once that has been seen awake"}, wire.Printable(f.Target), a.source)
			}
		}
	}
	for _, s := range woken.statements() {
		lines = append(lines, fmt.Sprintf("%s may wake %s on %s%s", List(s.who), s.key.what, s.where, s.key.how))
	}
	return lines
}

func (in *Ingress) addWakes(p *Plan, cfg *config.Config) {
	for _, w := range p.Wakes() {
		in.Wake.add(w.Target.Name)
	}
	for _, s := range cfg.Shares {
		if s.Wake && (s.FromDomain.IsRoot() || slices.ContainsFunc(p.members(s.FromDomain), p.canWake)) {
			in.Wake.add(s.To...)
		}
	}
}
