package pushclient

import (
	"context"
	"fmt"
	"reflect"
	"sync"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// Browse reports the services on a list as they come, change and go. The list is
// a type, a subtype or all types in a domain:
//
//	_ipp._tcp.br-iot.home.arpa
//	_universal._sub._ipp._tcp.br-iot.home.arpa
//	_services._dns-sd._udp.br-iot.home.arpa
//
// It calls handle on the caller's goroutine, first with the state, until ctx ends
// or the client is closed, and then returns ctx's error or [ErrClosed]. A slow
// handle delays nothing else and gets the net change. It may close the client.
//
// If the first attempt gives no answer, because no server is reached, one fails
// verification, or one refuses with a [*RefusedError], Browse returns that error.
// Later trouble is a [StateChanged] event, and the client keeps trying. Services
// outlast an outage for as long as their records do; see [Options.Grace].
//
// A service is added once its host and port are known, after a short wait for
// its addresses and TXT record. A part that comes later, or goes, is a change, so
// any of them may be empty. A service is removed only when it leaves the list.
func (c *Client) Browse(ctx context.Context, list wire.Name, handle func(BrowseEvent)) error {
	if !isList(list) {
		return fmt.Errorf("browse %v: not a service type in a domain; write one like _ipp._tcp.br-iot.home.arpa", list)
	}
	return c.untilClosed(ctx, func(ctx context.Context) error {
		b := &browser{client: c, list: list, told: map[wire.Name]catalog.Service{}, troubles: map[*browsed]Event{}}
		b.catalog = catalog.New(b.follow)
		defer b.catalog.Close()
		b.catalog.Browse(list)
		return b.run(ctx, func(e BrowseEvent) {
			if ctx.Err() == nil && c.ctx.Err() == nil {
				handle(e)
			}
		})
	})
}

func isList(name wire.Name) bool {
	domain, _ := dnssd.DomainOf(name)
	parsed, _ := dnssd.Parse(name, domain)
	return !domain.IsRoot() && (parsed.Shape == dnssd.Type || parsed.Shape == dnssd.Subtype || parsed.Shape == dnssd.Types)
}

// A browser is one call of Browse.
type browser struct {
	client  *Client
	list    wire.Name
	catalog *catalog.Catalog
	told    map[wire.Name]catalog.Service // by folded name

	mu       sync.Mutex         // taken after a subscription's reporting
	first    *Event             // of the list; nil until the first attempt ends
	troubles map[*browsed]Event // of the subscriptions that are not live
}

// browsed is one of a browser's subscriptions.
type browsed struct {
	isList   bool
	isClosed bool // an event may still be on its way; guarded by the browser's mu
}

func (b *browser) run(ctx context.Context, handle func(BrowseEvent)) error {
	reported := neverReported
	for services := range b.catalog.Settled(ctx) {
		first, now := b.health()
		if first == nil {
			continue
		}
		if first.State == Offline {
			return fmt.Errorf("browse %v: %w", b.list, first.Err)
		}
		if now.condition() != reported {
			reported = now.condition()
			handle(BrowseEvent{Kind: StateChanged, State: now.State, Err: now.Err})
		}
		for _, s := range services {
			if kind, service, isNews := b.compare(s); isNews {
				handle(BrowseEvent{Kind: kind, Service: service, State: now.State, Err: now.Err})
			}
		}
	}
	return ctx.Err()
}

// compare says how s differs from what has been told of it, and updates that.
func (b *browser) compare(s catalog.Service) (kind BrowseKind, service Service, isNews bool) {
	key := s.Name.Fold()
	last, wasTold := b.told[key]
	switch {
	case len(s.Lists) == 0:
		delete(b.told, key)
		return ServiceRemoved, serviceOf(last), wasTold
	case wasTold:
		b.told[key], service = s, serviceOf(s)
		return ServiceChanged, service, !reflect.DeepEqual(service, serviceOf(last))
	case s.SRV.Type == 0:
		return kind, service, false
	}
	b.told[key] = s
	return ServiceAdded, serviceOf(s), true
}

// follow is a [catalog.Follow].
func (b *browser) follow(q wire.Question, deliver func([]wire.Change)) (cancel func()) {
	sub := &browsed{isList: q.Type == dns.TypePTR && q.Name.Equal(b.list)}
	subscription := b.client.Subscribe(q, func(e Event) {
		b.note(sub, Event{State: e.State, Err: e.Err})
		deliver(e.Changes)
		b.catalog.Signal()
	})
	return func() {
		subscription.Close()
		b.mu.Lock()
		defer b.mu.Unlock()
		sub.isClosed = true
		delete(b.troubles, sub)
	}
}

func (b *browser) note(sub *browsed, e Event) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if sub.isList && b.first == nil {
		b.first = &e
	}
	// A host may be in a domain that the server does not have, which says nothing of the rest.
	isElsewhere := !sub.isList && e.condition().rcode == dns.RcodeNotAuth
	if e.State == Live || isElsewhere || sub.isClosed {
		delete(b.troubles, sub)
	} else {
		b.troubles[sub] = e
	}
}

// health returns how the first attempt ended, and the worst trouble now.
func (b *browser) health() (first *Event, worst Event) {
	b.mu.Lock()
	defer b.mu.Unlock()
	worst.State = Live
	for _, trouble := range b.troubles {
		if trouble.condition().isWorseThan(worst.condition()) {
			worst = trouble
		}
	}
	return b.first, worst
}
