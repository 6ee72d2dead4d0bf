package daemon

import (
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/wire"
)

// withSources gives each planned zone what it is served from.
func (d *Daemon) withSources(planned bridge.Config) bridge.Config {
	sources := map[wire.Name]bridge.Source{}
	for _, l := range d.plan.Published() {
		sources[l.Domain.Fold()] = bridge.LinkSource(d.links[l.Interface].mdns, d.links[l.Interface].verifier)
	}
	for _, u := range d.remotes {
		sources[u.domain.Fold()] = u.source
	}
	for domain, source := range d.declared {
		if link := sources[domain]; link != nil {
			sources[domain] = source.Beside(link)
		} else {
			sources[domain] = source
		}
	}
	planned.Zones = slices.Clone(planned.Zones)
	for i, z := range planned.Zones {
		planned.Zones[i].Source = sources[z.Domain.Fold()]
	}
	return planned
}
