package daemon

import (
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/internal/source/remote"
	"github.com/sdproxy/sdproxy/internal/system/neighbours"
	"github.com/sdproxy/sdproxy/wire"
)

// withSources gives each planned zone what it is served from.
func (p *zones) withSources(next *plan.Plan) bridge.Config {
	sources := map[wire.Name][]source.Source{}
	add := func(domain wire.Name, s source.Source) { sources[domain.Fold()] = append(sources[domain.Fold()], s) }
	for domain, declared := range p.declared.byDomain { // first, so that no device takes their names
		add(domain, declared)
	}
	interfaces := map[wire.Name]string{}
	for _, planned := range next.Published() {
		interfaces[planned.Domain.Fold()] = planned.Interface
		l := p.links.byName[planned.Interface]
		var devices source.Source = source.Link{Cache: l.mdns, Verifier: l.verifier}
		if s := p.ssdp.byName[planned.Interface]; s != nil {
			devices = source.WithSSDP{Link: devices, SSDP: s.Source}
		}
		add(planned.Domain, devices)
	}
	for _, u := range p.remotes.upstreams {
		add(u.domain, u.source) // a join's domain is no zone's
	}
	for _, i := range next.Imports {
		add(i.Near(), remote.Renamed{Upstream: p.remotes.upstreamOf(i.Via).source, Domain: i.Domain, HostDomain: i.HostDomain, Under: i.Under})
	}
	planned := next.Bridge
	planned.Zones = slices.Clone(planned.Zones)
	for i, z := range planned.Zones {
		planned.Zones[i].Sources, planned.Zones[i].Interface = sources[z.Domain.Fold()], interfaces[z.Domain.Fold()]
	}
	planned.Survey = bridge.Survey{Types: next.FedTypes(), FindMACs: neighbours.Find, Note: p.note, Firewall: p.firewall, Sleepers: p.sleepers}
	return planned
}
