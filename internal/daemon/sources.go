package daemon

import (
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/wire"
)

// withSources gives each planned zone what it is served from.
func (p *zones) withSources(next *plan.Plan) bridge.Config {
	sources := map[wire.Name]bridge.Source{}
	for _, l := range next.Published() {
		sources[l.Domain.Fold()] = bridge.LinkSource(p.links.byName[l.Interface].mdns, p.links.byName[l.Interface].verifier)
	}
	for _, u := range p.remotes.upstreams {
		sources[u.domain.Fold()] = u.source
	}
	for domain, source := range p.declared.byDomain {
		if link := sources[domain]; link != nil {
			sources[domain] = source.Beside(link)
		} else {
			sources[domain] = source
		}
	}
	planned := next.Bridge
	planned.Zones = slices.Clone(planned.Zones)
	for i, z := range planned.Zones {
		planned.Zones[i].Source = sources[z.Domain.Fold()]
	}
	return planned
}
