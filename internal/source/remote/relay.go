package remote

import (
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	relayGap = time.Second
	// relayTime allows for the way to the upstream and back.
	relayTime = 20 * time.Millisecond
)

// A relay has the upstream ask afresh, by a brief second subscription. That is
// for type ANY, as a session may not subscribe to one question twice (RFC 8765
// §6.2.1). A query would not do: it does not count its hops, so a cycle of
// proxies would pass it round for ever.
type relay struct {
	subscription    *pushclient.Subscription // nil between relays
	asker           fair.Party               // whose room it takes
	began, resolved time.Time
	timer           *time.Timer
	again           bool // it has been wanted since it began
}

// RefreshLocked relays at most once a second, and a resolve only as often as the
// upstream could act on it.
func (f *follow) RefreshLocked(w *source.SetWatch, why reconfirm.Reason, asker fair.Party) time.Time {
	hasRoom := f.remote.room.admits(asker)
	if w.Effort != source.Overhear && hasRoom {
		f.subscribeLocked(asker) // it may be waiting for the room of another
	}
	// Until it is live, the subscription itself is the fresh query.
	canRelay := w.Effort == source.Discover && !f.asked.IsZero() && f.key.Type != dns.TypeANY
	if !canRelay || why == reconfirm.Resolved && !f.isDueForCheck() {
		return time.Time{}
	}
	if f.relay == nil {
		f.relay = new(relay)
	}
	switch r := f.relay; {
	case r.subscription != nil:
		r.again = true
		return r.began.Add(relayGap + relayTime)
	case !hasRoom:
		return time.Time{}
	}
	f.beginRelayLocked(why, asker)
	return f.relay.began.Add(relayTime)
}

func (f *follow) isDueForCheck() bool {
	hasJustBeenChecked := f.relay != nil && time.Since(f.relay.resolved) < reconfirm.Silence
	hasJustSubscribed := f.key.Purpose == lookup.Use && time.Since(f.asked) < reconfirm.Silence
	return f.key.Type == dns.TypeSRV && !hasJustBeenChecked && !hasJustSubscribed
}

func (f *follow) beginRelayLocked(why reconfirm.Reason, asker fair.Party) {
	s, r, via := f.remote, f.relay, f.key.Relay
	r.asker, r.began, r.again = asker, time.Now(), false
	if why == reconfirm.Resolved {
		r.resolved, via.Purpose = r.began, lookup.Use
	}
	s.room.held.Add(asker)
	subscription := s.clients[via].Subscribe(wire.Question{Name: f.key.Name, Type: dns.TypeANY}, func(pushclient.Event) {})
	r.subscription = subscription
	// It must be gone before the next begins, or the client would share it.
	time.AfterFunc(relayGap/2, subscription.Close)
	r.timer = time.AfterFunc(relayGap, func() {
		f.Lock()
		defer f.Unlock()
		if r.subscription != subscription {
			return
		}
		f.endRelayLocked()
		if r.again {
			f.beginRelayLocked(reconfirm.Wanted, asker)
		}
		s.admitWaitingLocked()
	})
}

func (f *follow) endRelayLocked() {
	if r := f.relay; r != nil && r.subscription != nil {
		r.timer.Stop()
		r.subscription.Close()
		r.subscription = nil
		f.remote.room.held.Release(r.asker)
	}
}
