package daemon

import (
	"context"
	"strings"
	"sync"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
)

// mirrors is the part that publishes copies on the links.
type mirrors struct {
	infallible
	journal
	links      *links
	bridge     *bridge.Bridge
	memories   *memories
	byLink     map[string]*mirror.Mirror
	retracting sync.WaitGroup
}

func (p *mirrors) apply(r *revision) {
	if r.scope != samePlan {
		p.update(r)
	}
	for name, m := range p.byLink {
		if l := p.links.byName[name]; l.problem == nil {
			m.Remember(p.memories.of(l.state, r.config.StateDir))
		}
	}
	r.afterwards(func() { p.retractOrphans(r.setup) })
}

func (p *mirrors) update(r *revision) {
	former, zones := p.byLink, mirrorZones(r.plan)
	p.byLink = map[string]*mirror.Mirror{}
	for _, planned := range r.plan.Links {
		config := mirrorConfig(r.plan, planned, zones)
		if len(config.Feeds) == 0 && !config.Enumerate {
			continue
		}
		m := former[planned.Interface]
		delete(former, planned.Interface)
		if m == nil {
			p.retracting.Wait() // or its copies could be taken for orphans
			m = mirror.Start(p.links.byName[planned.Interface].mdns, p.bridge, config)
		} else {
			m.Update(config)
		}
		p.byLink[planned.Interface] = m
	}
	r.afterwards(func() {
		ctx, cancel := context.WithTimeout(context.Background(), goodbyeTime)
		defer cancel()
		p.leave(ctx, former, sayGoodbye)
	})
}

func mirrorZones(p *plan.Plan) (zones []mirror.Zone) {
	for _, z := range p.Bridge.Zones {
		zone := mirror.Zone{Domain: z.Domain, HostDomain: z.HostDomain, DroppedKeys: z.DropTXTKeys, IsRemote: z.Remote}
		if zone.HostDomain.IsRoot() {
			zone.HostDomain = z.Domain
		}
		zones = append(zones, zone)
	}
	return zones
}

func mirrorConfig(p *plan.Plan, planned plan.Link, zones []mirror.Zone) mirror.Config {
	config := mirror.Config{Own: planned.Domain, Zones: zones, Enumerate: planned.MulticastEnumeration, ReconfirmWait: p.Reconfirm.Wait}
	config.Client = lookup.Client{Role: lookup.WholeLink, Interface: planned.Interface}
	config.Waiting = max(64, p.Bridge.Questions/16)
	for _, m := range p.FeedsTo(planned.Interface) {
		feed := mirror.Feed{From: m.From, Types: m.Types, Hosts: m.Hosts, Suffix: m.Suffix}
		for _, merge := range p.Bridge.Merges {
			if merge.Domain.Equal(m.From) {
				feed.Members = merge.From
			}
		}
		config.Feeds = append(config.Feeds, feed)
	}
	return config
}

// retractOrphans begins to say goodbye to the copies that a mirror has left on
// interfaces which have none now.
func (p *mirrors) retractOrphans(s setup) {
	p.retracting.Wait()
	for _, iface := range s.ifaces {
		if p.byLink[iface.Name] == nil && iface.IsUp() {
			p.retracting.Go(func() { retract(iface, p.memories.of(iface, s.config.StateDir)) })
		}
	}
}

// retract leaves in file what it could not say goodbye to.
func retract(iface ifwatch.Interface, file memoryFile) {
	memory := file.Recall()
	if len(memory.Records) == 0 {
		return
	}
	sockets, _ := listen(iface)
	if len(sockets) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), goodbyeTime)
	defer cancel()
	memory.Records = mdns.Retract(ctx, memory.Records, sockets...)
	file.Keep(memory)
}

func (p *mirrors) report(state *status.State) {
	state.MemoryProblem = p.memories.problem
	for _, planned := range p.links.planned {
		if m := p.byLink[planned.Interface]; m != nil {
			state.Mirrors = append(state.Mirrors, status.Mirror{Interface: planned.Interface, Copies: m.Copies})
		}
	}
}

func (p *mirrors) stop(ctx context.Context, how parting) {
	p.leave(ctx, p.byLink, how)
	p.byLink = nil
	p.retracting.Wait()
}

// leave leaves all the links at once. A private interface ends with this process,
// so its copies cannot be handed over.
func (p *mirrors) leave(ctx context.Context, byLink map[string]*mirror.Mirror, how parting) {
	var leaving sync.WaitGroup
	for name, m := range byLink {
		if how == handOver && !strings.HasPrefix(name, config.PrivatePrefix) {
			p.log.Info().Str("link", name).Msg("the next start takes over the copies")
			leaving.Go(m.HandOver)
		} else {
			leaving.Go(func() { m.Stop(ctx) })
		}
	}
	leaving.Wait()
}
