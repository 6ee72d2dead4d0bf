package remote

import (
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	demandGap = time.Second
	checkGap  = 10 * time.Second
	// relayTime allows for the way to the upstream and back.
	relayTime = 20 * time.Millisecond
)

// A relay passes demand for one question on, as a brief second subscription.
// That is for type ANY, as a session may not subscribe to one question twice
// (RFC 8765 §6.2.1). A query would not do: it does not count its hops, so a
// cycle of proxies would pass it round for ever.
type relay struct {
	subscription *pushclient.Subscription
	asker        fair.Party // whose room it takes
	began        time.Time
	timer        *time.Timer
	again        bool // more demand has come since it began
}

// Demand has the upstream ask afresh, at most once a second, and returns when.
func (w *watch) Demand(by netip.Addr) time.Time {
	s, f, asker := w.source, w.follow, fair.OfAsker(by)
	s.mu.Lock()
	defer s.mu.Unlock()
	if w.asks() && s.room.admits(asker) {
		s.ask(f, asker) // it may be waiting for the room of another
	}
	// Until it is live, the subscription itself is the demand.
	if w.options.Effort != mdns.Discover || f.asked.IsZero() || f.key.Type == dns.TypeANY {
		return time.Time{}
	}
	if f.relay == nil {
		if !s.room.admits(asker) {
			return time.Time{}
		}
		s.beginRelay(f, asker)
		return f.relay.began.Add(relayTime)
	}
	f.relay.again = true
	return f.relay.began.Add(demandGap + relayTime)
}

// Check passes a client's resolve on, so that the upstream checks a service that
// has been silent.
func (w *watch) Check() {
	s, f := w.source, w.follow
	s.mu.Lock()
	isDue := f.key.Type == dns.TypeSRV && time.Since(later(f.asked, f.checked)) >= checkGap
	if isDue {
		f.checked = time.Now()
	}
	s.mu.Unlock()
	if isDue {
		w.Demand(w.options.Asker)
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func (s *Source) beginRelay(f *follow, asker fair.Party) {
	s.room.held.Add(asker)
	r := &relay{asker: asker, began: time.Now()}
	f.relay = r
	r.subscription = s.clients[f.key.hops].Subscribe(wire.Question{Name: f.key.Name, Type: dns.TypeANY}, func(pushclient.Event) {})
	// It must be gone before the next begins, or the client would share it.
	time.AfterFunc(demandGap/2, r.subscription.Close)
	r.timer = time.AfterFunc(demandGap, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if f.relay != r {
			return
		}
		s.endRelay(f)
		if r.again {
			s.beginRelay(f, asker)
		}
		s.admitWaiting()
	})
}

func (s *Source) endRelay(f *follow) {
	if f.relay != nil {
		f.relay.timer.Stop()
		f.relay.subscription.Close()
		s.room.held.Release(f.relay.asker)
		f.relay = nil
	}
}
