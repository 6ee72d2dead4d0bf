package plan

import (
	"slices"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

// A Link is one interface on which the proxy speaks mDNS.
type Link struct {
	// Link has no domains if the interface is only a share's target. Its Mirrors
	// are those that were written; [Plan.FeedsTo] has the shares' too.
	config.Link
	// State is zero but for the name if there is no such interface now.
	State ifwatch.Interface
	// Implied is set if the link is there only because a share needs it.
	Implied bool
}

// IsPublished reports whether the link has a zone.
func (l Link) IsPublished() bool { return !l.Domain.IsRoot() }

// Published returns the links that have a zone.
func (p *Plan) Published() []Link {
	return slices.DeleteFunc(slices.Clone(p.Links), func(l Link) bool { return !l.IsPublished() })
}

// link returns that of an interface, or the zero Link.
func (p *Plan) link(iface string) (Link, bool) {
	i, ok := p.linkByInterface[iface]
	if !ok {
		return Link{}, false
	}
	return p.Links[i], true
}

func (p *planner) addLink(l Link) {
	p.linkByInterface[l.Interface] = len(p.Links)
	if l.IsPublished() {
		p.linkByDomain[l.Domain.Fold()] = len(p.Links)
	}
	p.Links = append(p.Links, l)
}

// findLinks gives an interface to the link that names it, or else to the first
// pattern that matches it.
func (p *planner) findLinks(cfg *config.Config) {
	taken, domains := map[string]bool{}, map[wire.Name]bool{}
	claim := func(l config.Link) {
		taken[l.Interface], domains[l.Domain.Fold()], domains[l.HostDomain.Fold()] = true, true, true
	}
	templates := slices.Concat(cfg.Links, cfg.ImpliedLinks())
	for _, template := range templates {
		if l, err := template.For(template.Interface); err == nil && !template.IsPattern() {
			claim(l)
		}
	}
	for _, r := range cfg.Remotes {
		domains[r.Domain.Fold()], domains[r.HostDomain.Fold()] = true, true
	}
	for _, m := range cfg.Merges {
		domains[m.Domain.Fold()] = true
	}
	for _, d := range p.Declared {
		if d.Interface == "" {
			domains[d.Domain.Fold()] = true
		}
	}
	for i, template := range templates {
		if len(p.ifaces.matching(template.Interface)) == 0 {
			p.warnOfAbsent(template.Interface)
		}
		for _, iface := range p.resolve(template.Interface) {
			l, err := template.For(iface.Name)
			isDomainTaken := domains[l.Domain.Fold()] || domains[l.HostDomain.Fold()] || cfg.Hostname.Within(l.Domain)
			switch {
			case template.IsPattern() && taken[iface.Name]:
			case err != nil || template.IsPattern() && isDomainTaken:
				p.warn("interface %q is not served: its domain is taken or too long; give it a [[link]] of its own", iface.Name)
			default:
				claim(l)
				p.addLink(Link{Link: l, State: iface, Implied: i >= len(cfg.Links)})
			}
		}
	}
}
