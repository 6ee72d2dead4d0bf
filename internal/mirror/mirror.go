// Package mirror answers by Multicast DNS on one link for chosen services of
// other domains. It forwards no packet: it subscribes like any client, and
// publishes what it sees.
package mirror

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// Source has the services. *bridge.Bridge is one.
type Source interface {
	catalog.Subscriber
	Reconfirm(r wire.Record, client lookup.Client) error
}

// Config says what a link is told.
type Config struct {
	// Client stands for the link in the source's rules.
	Client lookup.Client
	// Own is the link's domain, whose services need no copy.
	Own   wire.Name
	Feeds []Feed
	// HostDomains are those in which the services' hosts can be.
	HostDomains []wire.Name
	// Enumerate also answers which domains to browse (RFC 8766 §5.2.2).
	Enumerate bool
	// ReconfirmWait is how long the source takes to find that a device has left.
	ReconfirmWait time.Duration
}

// A Feed is some service types of one domain.
type Feed struct {
	From  wire.Name
	Types []string
}

// A Copy describes a mirrored service.
type Copy struct {
	Source wire.Name
	// Local is the root while the copy is held back for a device on the link.
	Local wire.Name
}

// A Mirror publishes on one link.
type Mirror struct {
	source    Source
	responder *mdns.Responder
	stop      context.CancelFunc
	done      chan struct{}
	asked     chan wire.Name
	wake      chan struct{}

	mu       sync.Mutex // guards all below; run holds it while it works
	config   Config
	catalog  *catalog.Catalog
	subtypes map[wire.Name]*subtype
	services map[wire.Name]*service
	hosts    map[wire.Name]*host
	owners   map[wire.Name]*claim // by folded local name
	held     map[*claim]struct{}

	inboxMu sync.Mutex // taken by callbacks, which must not wait for mu
	losses  []loss
}

type loss struct {
	name      wire.Name
	announced bool
}

// Start begins to publish on link, of which it becomes the responder.
func Start(link *mdns.Link, source Source, config Config) *Mirror {
	m := &Mirror{
		source: source, done: make(chan struct{}), asked: make(chan wire.Name, 64), wake: make(chan struct{}, 1),
		subtypes: map[wire.Name]*subtype{}, services: map[wire.Name]*service{}, hosts: map[wire.Name]*host{},
		owners: map[wire.Name]*claim{}, held: map[*claim]struct{}{},
	}
	m.responder = mdns.NewResponder(link, mdns.ResponderOptions{Proxy: true, Lost: m.noteLoss, Asked: m.noteQuestion})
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
	defer m.mu.Unlock()
	m.catalog.Close()
	m.responder.Close()
}

// Update applies a new configuration, or a change in the source's. Copies that
// are still wanted stay as they are.
func (m *Mirror) Update(config Config) {
	m.mu.Lock()
	defer m.mu.Unlock()
	former := m.catalog
	m.config, m.catalog = config, catalog.New(catalog.From(m.source, config.Client))
	for _, feed := range config.Feeds {
		for _, serviceType := range feed.Types {
			if list, err := dnssd.Join(serviceType, feed.From); err == nil {
				m.catalog.Browse(list)
			}
		}
	}
	m.renewSubtypes()
	present := map[wire.Name]bool{}
	for _, s := range m.catalog.Changes() {
		present[s.Name.Fold()] = true
		m.apply(s)
	}
	for name := range m.services {
		if !present[name] {
			m.apply(catalog.Service{Name: name})
		}
	}
	if former != nil {
		former.Close()
	}
	m.enumerate()
	m.signal()
}

// Copies lists the mirrored services.
func (m *Mirror) Copies() []Copy {
	m.mu.Lock()
	defer m.mu.Unlock()
	var copies []Copy
	for _, s := range m.services {
		copies = append(copies, Copy{s.Name, s.local})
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
		for _, l := range m.takeLosses() {
			m.yield(l)
		}
		for _, s := range m.catalog.Changes() {
			m.apply(s)
		}
		m.expireSubtypes()
		timer.Reset(m.resume())
		changed := m.catalog.Wake()
		m.mu.Unlock()

		select {
		case <-ctx.Done():
			return
		case name := <-m.asked:
			m.mu.Lock()
			m.followSubtype(name)
			m.mu.Unlock()
		case <-changed:
		case <-m.wake:
		case <-timer.C:
		}
	}
}

func (m *Mirror) signal() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

func (m *Mirror) noteLoss(name wire.Name, announced bool) {
	m.inboxMu.Lock()
	defer m.inboxMu.Unlock()
	m.losses = append(m.losses, loss{name, announced})
	m.signal()
}

func (m *Mirror) takeLosses() []loss {
	m.inboxMu.Lock()
	defer m.inboxMu.Unlock()
	losses := m.losses
	m.losses = nil
	return losses
}
