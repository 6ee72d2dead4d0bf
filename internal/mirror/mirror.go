// Package mirror answers by Multicast DNS on one link for chosen services and
// hosts of other domains. It forwards no packet: it subscribes like any client,
// and publishes what it sees.
//
// A replica is what the link is told about one name of a source. Listed types
// are always followed. Anything else is followed once the link asks for it, as
// an interest that lapses. A rival is a device on the link that has a replica's
// name. It always wins, and is a twin if it is the source device itself.
package mirror

import (
	"context"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// Source has the services. *bridge.Bridge is one.
type Source interface {
	catalog.Source
	Reconfirm(r wire.Record, client lookup.Client) error
	Demand(q wire.Question, client lookup.Client, asker netip.Addr)
}

// A Copy describes a mirrored service or host.
type Copy struct {
	Source wire.Name
	// Local is the root while the copy is held back for a device on the link.
	Local  wire.Name
	IsHost bool
}

// A Mirror publishes on one link.
type Mirror struct {
	source    Source
	link      *mdns.Link
	responder *mdns.Responder
	stop      context.CancelFunc
	done      chan struct{}
	inbox     inbox

	mu        sync.Mutex // guards all below; run holds it while it works
	config    Config
	zones     zoneIndex
	views     views
	interests interests
	types     typeList
	replicas  map[nameKey]*replica  // by folded source name
	owners    map[nameKey]*replica  // by folded local name
	displaced map[*replica]struct{} // those without their own name
}

// Start begins to publish on link, of which it becomes the responder.
func Start(link *mdns.Link, source Source, config Config) *Mirror {
	m := &Mirror{
		source: source, link: link, done: make(chan struct{}), inbox: inbox{wake: make(chan struct{}, 1)},
		replicas: map[nameKey]*replica{}, owners: map[nameKey]*replica{}, displaced: map[*replica]struct{}{},
		interests: interests{byName: map[wire.Name]*interest{}},
	}
	m.responder = mdns.NewResponder(link, mdns.ResponderOptions{
		Proxy: true, Won: m.inbox.won, Lost: m.inbox.lost, Departed: m.inbox.departed, Wanted: m.inbox.wanted,
	})
	m.Update(config)
	ctx, stop := context.WithCancel(context.Background())
	m.stop = stop
	go m.run(ctx)
	return m
}

// Stop says goodbye to everything.
func (m *Mirror) Stop() {
	m.stop()
	<-m.done
	m.mu.Lock()
	m.views.close()
	m.views = views{}
	m.types.stop()
	m.mu.Unlock()
	m.responder.Close()
}

// Update applies a new configuration, or a change in the source's. Copies that
// are still wanted stay as they are.
func (m *Mirror) Update(config Config) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !reflect.DeepEqual(config, m.config) || !m.views.areSound() {
		m.config, m.zones = config, indexZones(config.Zones)
		m.followAfresh()
	}
	m.enumerate()
	m.inbox.signal()
}

// followAfresh replaces the views. The former ones close last, so that the
// source's queries carry on unbroken.
func (m *Mirror) followAfresh() {
	var changes catalog.Changes
	for isSound := false; !isSound; changes, isSound = m.views.changes() {
		former := m.views
		m.views = m.openViews()
		m.renewInterests()
		defer former.close()
	}

	staleServices, staleHosts := maps.Clone(m.replicas), maps.Clone(m.replicas)
	for _, s := range changes.Services {
		delete(staleServices, m.applyService(s))
	}
	for _, h := range changes.Hosts {
		delete(staleHosts, m.applyHost(h))
	}
	for _, r := range staleServices {
		m.setService(r, noService)
	}
	for _, r := range staleHosts {
		r.wantedAsHost = false
		m.settle(r)
	}
}

// Copies lists the mirrored services, and the hosts that were asked for by name.
func (m *Mirror) Copies() []Copy {
	m.mu.Lock()
	defer m.mu.Unlock()
	var copies []Copy
	for _, r := range m.replicas {
		if r.isService() || r.wantedAsHost {
			copies = append(copies, Copy{r.source, r.local, !r.isService()})
		}
	}
	slices.SortFunc(copies, func(a, b Copy) int { return a.Source.Compare(b.Source) })
	return copies
}

func (m *Mirror) run(ctx context.Context) {
	defer close(m.done)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		m.mu.Lock()
		timer.Reset(m.work())
		m.mu.Unlock()

		select {
		case <-ctx.Done():
			return
		case <-m.inbox.wake:
		case <-timer.C:
		}
	}
}

// work does all that is due, and returns the time until more is.
func (m *Mirror) work() time.Duration {
	news := m.inbox.take()
	for _, o := range news.outcomes {
		m.applyOutcome(o)
	}
	if news.departed {
		m.retrySoon()
	}
	for _, q := range news.questions {
		m.demand(q)
	}
	untilLapse := m.lapseInterests()
	changes, isSound := m.views.changes()
	if !isSound {
		m.followAfresh()
	}
	for _, s := range changes.Services {
		m.applyService(s)
	}
	for _, h := range changes.Hosts {
		m.applyHost(h)
	}
	m.publishTypes()
	return min(untilLapse, m.resumeDisplaced())
}
