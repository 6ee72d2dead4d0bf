package daemon

import (
	"net/netip"

	"github.com/sdproxy/sdproxy/internal/mirror"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/status"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

func (d *Daemon) updateMirrors() {
	var zones []mirror.Zone
	for _, z := range d.plan.Bridge.Zones {
		zone := mirror.Zone{Domain: z.Domain, HostDomain: z.HostDomain, DroppedKeys: z.DropTXTKeys}
		if zone.HostDomain.IsRoot() {
			zone.HostDomain = z.Domain
		}
		zones = append(zones, zone)
	}
	for _, planned := range d.plan.Links {
		l := d.links[planned.Interface]
		switch {
		case len(d.plan.FeedsTo(planned.Interface)) == 0 && !planned.MulticastEnumeration || d.stopping:
			l.stopMirror()
		case l.mirror == nil:
			l.mirror = mirror.Start(l.mdns, d.bridge, d.mirrorConfig(planned, zones))
		default:
			l.mirror.Update(d.mirrorConfig(planned, zones))
		}
	}
}

func (d *Daemon) mirrorConfig(planned plan.Link, zones []mirror.Zone) mirror.Config {
	config := mirror.Config{Own: planned.Domain, Zones: zones, Enumerate: planned.MulticastEnumeration, ReconfirmWait: d.plan.Reconfirm.Wait}
	config.Client = lookup.Client{Role: lookup.WholeLink, Interface: planned.Interface}
	config.Catalogs = &d.catalogs
	for _, m := range d.plan.FeedsTo(planned.Interface) {
		feed := mirror.Feed{From: m.From, Types: m.Types, Hosts: m.Hosts}
		for _, merge := range d.plan.Bridge.Merges {
			if merge.Domain.Equal(m.From) {
				feed.Members = merge.From
			}
		}
		config.Feeds = append(config.Feeds, feed)
	}
	return config
}

func (d *Daemon) warnOfReflector(iface string, reflector netip.Addr) {
	name := wire.Printable(iface)
	d.event(d.sampled.Warn().Str("link", name).Stringer("reflector", reflector), status.ReflectorWarning(name, reflector))
}
