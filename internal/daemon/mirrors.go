package daemon

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// updateMirrors also stops those of the links that are no longer planned.
func (d *Daemon) updateMirrors(removed []*link) {
	var zones []mirror.Zone
	for _, z := range d.plan.Bridge.Zones {
		zone := mirror.Zone{Domain: z.Domain, HostDomain: z.HostDomain, DroppedKeys: z.DropTXTKeys}
		if zone.HostDomain.IsRoot() {
			zone.HostDomain = z.Domain
		}
		zones = append(zones, zone)
	}
	var unwanted []*link
	for _, planned := range d.plan.Links {
		l := d.links[planned.Interface]
		switch {
		case len(d.plan.FeedsTo(planned.Interface)) == 0 && !planned.MulticastEnumeration || d.stopping:
			unwanted = append(unwanted, l)
		case l.mirror == nil:
			l.mirror = mirror.Start(l.mdns, d.bridge, d.mirrorConfig(planned, zones))
		default:
			l.mirror.Update(d.mirrorConfig(planned, zones))
		}
	}
	stopMirrors(append(unwanted, removed...))
}

// goodbyeTime leaves a margin within the 5 s in which the proxy exits.
const goodbyeTime = 4 * time.Second

// stopMirrors says goodbye on all the links at once.
func stopMirrors(links []*link) {
	ctx, cancel := context.WithTimeout(context.Background(), goodbyeTime)
	defer cancel()
	var stopping sync.WaitGroup
	for _, l := range links {
		if m := l.mirror; m != nil {
			l.mirror = nil
			stopping.Go(func() { m.Stop(ctx) })
		}
	}
	stopping.Wait()
}

// rememberMirrors gives each mirror whose link is up its memory.
func (d *Daemon) rememberMirrors() {
	for _, l := range d.links {
		if l.mirror != nil && l.problem == nil {
			l.mirror.Remember(d.memories.of(l.state, d.config.StateDir))
		}
	}
}

// retractOrphans says goodbye to the copies that the last proxy left on
// interfaces which have no mirror now.
func (d *Daemon) retractOrphans() {
	ctx, cancel := context.WithTimeout(context.Background(), goodbyeTime)
	defer cancel()
	var retracting sync.WaitGroup
	for _, iface := range d.ifaces {
		file := d.memories.of(iface, d.config.StateDir)
		if l := d.links[iface.Name]; l != nil && l.mirror != nil {
			continue
		}
		if memory := file.Recall(); len(memory.Records) > 0 {
			retracting.Go(func() { file.Keep(retract(ctx, iface, memory)) })
		}
	}
	retracting.Wait()
}

// retract returns what is left of memory.
func retract(ctx context.Context, iface ifwatch.Interface, memory mirror.Memory) mirror.Memory {
	sockets, _ := listen(iface)
	if len(sockets) == 0 {
		return memory
	}
	memory.Records = mdns.Retract(ctx, memory.Records, sockets...)
	return memory
}

func (d *Daemon) mirrorConfig(planned plan.Link, zones []mirror.Zone) mirror.Config {
	config := mirror.Config{Own: planned.Domain, Zones: zones, Enumerate: planned.MulticastEnumeration, ReconfirmWait: d.plan.Reconfirm.Wait}
	config.Client = lookup.Client{Role: lookup.WholeLink, Interface: planned.Interface}
	config.Waiting = max(64, d.plan.Bridge.Questions/16)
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
