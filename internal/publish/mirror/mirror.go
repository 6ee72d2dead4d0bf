// Package mirror answers by Multicast DNS on one link for chosen services and
// hosts of other domains. It forwards no packet: it subscribes like any client,
// and publishes what it sees.
//
// A catalog assembles the services, and each becomes a group of the link's responder.
// A replica is what the link is told about one name of a source. The types and
// subtypes that a source is known to have are always followed. Anything else is
// followed once the link asks for it, as an interest that lapses.
// Its own name there is the device's, with the feed's suffix if there is one.
// A rival is a device on the link that has a replica's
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
	catalog.Subscriber
	Reconfirm(r wire.Record, client lookup.Client) error
	Demand(q wire.Question, client lookup.Client, asker netip.Addr)
	Insist(q wire.Question, client lookup.Client) bool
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
	leaving   sync.Once
	inbox     inbox

	mu         sync.Mutex // guards all below; run holds it while it works
	config     Config
	zones      zoneIndex
	subzones   []subzone
	catalog    *catalog.Catalog
	interests  interests
	headStarts []headStart
	takeover   *takeover // nil once it is over
	keeping    keeping
	replicas   map[nameKey]*replica  // by folded source name
	owners     map[nameKey]*replica  // by folded local name
	displaced  map[*replica]struct{} // those without their own name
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

// Stop says goodbye to everything, for as long as ctx allows.
func (m *Mirror) Stop(ctx context.Context) {
	m.leave(func() {
		m.mu.Lock()
		m.endTakeover()
		m.mu.Unlock()
		m.responder.Shutdown(ctx)
	})
}

// HandOver stops without a word, and leaves the copies to the next mirror.
func (m *Mirror) HandOver() { m.leave(m.responder.Abandon) }

func (m *Mirror) leave(farewell func()) {
	m.leaving.Do(func() {
		m.stop()
		<-m.done
		farewell()
		m.mu.Lock()
		defer m.mu.Unlock()
		m.suspendTakeover()
		if m.keeping.keeper != nil {
			m.keeping.keeper.Keep(m.memory())
		}
		m.catalog.Close()
	})
}

// Update applies a new configuration, or a change in the source's. Copies that
// are still wanted stay as they are.
func (m *Mirror) Update(config Config) {
	m.mu.Lock()
	defer m.mu.Unlock()
	config.Client.Purpose = lookup.Copy
	config.Zones = config.suffixedZones()
	if m.catalog == nil || !reflect.DeepEqual(config, m.config) {
		m.config = config
		m.indexZones()
		m.dropResuffixed()
		m.followAfresh()
	}
	m.enumerate()
	m.inbox.signal()
}

// followAfresh replaces the catalog. The former one closes last, so that the
// source's queries carry on unbroken.
func (m *Mirror) followAfresh() {
	if former := m.catalog; former != nil {
		defer former.Close()
	}
	m.catalog = catalog.Of(m.source, m.config.Client)
	m.catalog.Follows = m.config.followsList
	for _, feed := range m.config.Feeds {
		for _, list := range feed.lists() {
			m.catalog.Browse(list)
		}
	}
	for _, i := range m.interests.byName {
		i.leases = m.seek(i.name, i.asker)
	}
	m.takeover.seek()
	staleServices, staleHosts := maps.Clone(m.replicas), maps.Clone(m.replicas)
	for _, s := range m.catalog.Changes() {
		delete(staleServices, m.applyService(s))
	}
	for _, h := range m.catalog.ChangedHosts() {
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
		untilWork := m.work()
		memory, untilKeep := m.memoryToKeep()
		keeper, changed := m.keeping.keeper, m.catalog.Wake()
		m.mu.Unlock()
		timer.Reset(min(untilWork, untilKeep))
		if memory != nil {
			keeper.Keep(*memory)
		}

		select {
		case <-ctx.Done():
			return
		case <-m.inbox.wake:
		case <-changed:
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
	for _, s := range m.catalog.Changes() {
		m.applyService(s)
	}
	for _, h := range m.catalog.ChangedHosts() {
		m.applyHost(h)
	}
	return min(untilLapse, m.resumeDisplaced())
}
