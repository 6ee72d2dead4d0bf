package pushclient

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/wire"
)

var errTooMany = errors.New("too many subscriptions on one connection")

// A feed is one SUBSCRIBE on a session. Subscriptions to the same question
// share it, as a duplicate would be fatal (RFC 8765 §6.2.1).
type feed struct {
	question wire.Question
	id       uint16
	records  map[wire.Key]wire.Record
	taps     []*tap
	accepted bool
	err      error
}

// A tap is one subscription's place on a feed. The session's mu guards both.
type tap struct {
	session *session
	feed    *feed
	pending wire.Diff
	news    chan struct{}
}

func (s *session) tap(q wire.Question) (*tap, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := q.Name.Fold()
	var f *feed
	switch i := slices.IndexFunc(s.feeds[key], func(f *feed) bool { return f.question.Type == q.Type }); {
	case s.err != nil:
		return nil, s.err
	case i >= 0:
		f = s.feeds[key][i]
	case s.refusal != nil && time.Now().Before(s.refusal.at):
		return nil, s.refusal
	default:
		f = &feed{question: q, records: map[wire.Key]wire.Record{}}
		if f.id = s.ask(&request{feed: f}, s.client.withHops(dso.Subscribe(q))...); f.id == 0 {
			return nil, errTooMany
		}
		s.feeds[key] = append(s.feeds[key], f)
		s.active++
	}
	t := &tap{session: s, feed: f, news: make(chan struct{}, 1)}
	for _, r := range f.records {
		t.pending.Apply(wire.Change{Record: r})
	}
	if f.taps = append(f.taps, t); f.accepted {
		t.signal()
	}
	return t, nil
}

func (t *tap) signal() {
	select {
	case t.news <- struct{}{}:
	default:
	}
}

func (t *tap) take() ([]wire.Change, error) {
	t.session.mu.Lock()
	defer t.session.mu.Unlock()
	return t.pending.Take(), t.feed.err
}

func (t *tap) close() {
	s, f := t.session, t.feed
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.taps = slices.DeleteFunc(f.taps, func(other *tap) bool { return other == t }); len(f.taps) > 0 || f.err != nil {
		return
	}
	s.unlist(f)
	s.enqueue(dso.Message{TLVs: []dso.TLV{dso.Unsubscribe(f.id)}})
	if f.accepted { // otherwise the ID is in use until the response
		delete(s.pending, f.id)
	}
}

func (s *session) unlist(f *feed) {
	key := f.question.Name.Fold()
	if s.feeds[key] = slices.DeleteFunc(s.feeds[key], func(other *feed) bool { return other == f }); len(s.feeds[key]) == 0 {
		delete(s.feeds, key)
	}
	s.active--
	s.rouse()
}

// answerFeed handles the response to a SUBSCRIBE, or its cancellation by the
// server (RFC 8490 §5.6).
func (s *session) answerFeed(f *feed, refusal error) {
	f.accepted = refusal == nil
	if refusal != nil || len(f.taps) == 0 {
		delete(s.pending, f.id)
	}
	if refused, ok := errors.AsType[*RefusedError](refusal); ok && len(f.taps) > 0 {
		failure := retryLater(fmt.Errorf("%s: subscribe to %v: %w", s.server, f.question, refusal), minBackoff)
		if f.err = failure; refused.Rcode != dns.RcodeNotAuth {
			s.refusal = failure
		}
		s.unlist(f)
	}
	for _, t := range f.taps {
		t.signal()
	}
}

func (s *session) handlePush(m dso.Message) error {
	notifications, err := m.Notifications()
	if err != nil {
		return protocolError(err.Error())
	}
	for _, n := range notifications {
		if n.Class != dns.ClassINET && n.Class != dns.ClassANY {
			continue
		}
		// What matches no feed was in flight during an UNSUBSCRIBE.
		for _, f := range s.feeds[n.Name.Fold()] {
			if f.accepted {
				f.apply(n)
			}
		}
	}
	return nil
}

func (f *feed) apply(n dso.Notification) {
	switch {
	case n.Action == dso.RemoveAll:
		for _, r := range f.records {
			if n.Question().Matches(r) {
				f.remove(r)
			}
		}
	case !f.question.Matches(n.Record):
	case n.Action == dso.Remove:
		f.remove(n.Record)
	case f.records[n.Key()] != n.Record:
		f.remove(n.Record)
		f.records[n.Key()] = n.Record
		f.publish(wire.Change{Record: n.Record})
	}
}

func (f *feed) remove(r wire.Record) {
	if held, ok := f.records[r.Key()]; ok {
		delete(f.records, r.Key())
		f.publish(wire.Change{Record: held, Removed: true})
	}
}

func (f *feed) publish(c wire.Change) {
	for _, t := range f.taps {
		t.pending.Apply(c)
		t.signal()
	}
}
