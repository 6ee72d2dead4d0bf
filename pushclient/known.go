package pushclient

import (
	"cmp"
	"time"

	"github.com/sdproxy/sdproxy/wire"
)

// The methods here keep what the handler has been told, and tell it only the
// differences.

type held struct {
	wire.Record        // as it was reported
	ttl         uint32 // the latest
	// Both are zero while a server vouches for it. expires runs from the loss of
	// the server, and confirmBy from finding another.
	expires, confirmBy time.Time
}

func (h *held) deadline() time.Time { return cmp.Or(h.confirmBy, h.expires) }

// apply takes a server's changes. If they are its first, what it does not
// confirm in time goes.
func (s *Subscription) apply(changes []wire.Change, first bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if first {
		for _, h := range s.known {
			h.confirmBy = time.Now().Add(settle)
		}
		s.scheduleExpiry()
	}
	var news []wire.Change
	for _, c := range wire.SkipRetimed(changes) {
		if !c.Removed {
			news = s.confirm(news, c.Record)
		} else if h := s.known[c.Key()]; h != nil {
			news = s.forget(news, h)
		}
	}
	s.report(news, Live, nil)
}

// replace takes the whole answer of a poll.
func (s *Subscription) replace(records []wire.Record, why error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	present := map[wire.Key]bool{}
	var news []wire.Change
	for _, r := range records {
		present[r.Key()], news = true, s.confirm(news, r)
	}
	for key, h := range s.known {
		if !present[key] {
			news = s.forget(news, h)
		}
	}
	s.report(news, Polling, why)
}

// lose starts the ageing of records that nobody vouches for any more.
func (s *Subscription) lose(why error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range s.known {
		h.confirmBy = time.Time{}
		if h.expires.IsZero() {
			h.expires = time.Now().Add(cmp.Or(s.client.options.Grace, time.Duration(h.ttl)*time.Second))
		}
	}
	s.scheduleExpiry()
	s.report(nil, Offline, why)
}

func (s *Subscription) confirm(news []wire.Change, r wire.Record) []wire.Change {
	if h := s.known[r.Key()]; h != nil {
		*h = held{Record: h.Record, ttl: r.TTL}
		return news
	}
	s.known[r.Key()] = &held{Record: r, ttl: r.TTL}
	return append(news, wire.Change{Record: r})
}

func (s *Subscription) forget(news []wire.Change, h *held) []wire.Change {
	delete(s.known, h.Key())
	return append(news, wire.Change{Record: h.Record, Removed: true})
}

func (s *Subscription) report(news []wire.Change, state State, why error) {
	if s.ctx.Err() == nil && (len(news) > 0 || state != s.state || !s.reported) {
		s.state, s.err, s.reported = state, why, true
		s.handle(Event{news, state, why})
	}
}

func (s *Subscription) scheduleExpiry() {
	var next time.Time
	for _, h := range s.known {
		if at := h.deadline(); !at.IsZero() && (next.IsZero() || at.Before(next)) {
			next = at
		}
	}
	if s.expiry != nil {
		s.expiry.Stop()
	}
	if !next.IsZero() && s.ctx.Err() == nil {
		s.expiry = time.AfterFunc(time.Until(next), s.expire)
	}
}

func (s *Subscription) expire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	var news []wire.Change
	for _, h := range s.known {
		if at := h.deadline(); !at.IsZero() && !time.Now().Before(at) {
			news = s.forget(news, h)
		}
	}
	s.scheduleExpiry()
	s.report(news, s.state, s.err)
}

func (s *Subscription) stopExpiry() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.expiry != nil {
		s.expiry.Stop()
	}
}
