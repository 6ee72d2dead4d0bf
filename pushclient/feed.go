package pushclient

import (
	"context"
	"errors"
	"fmt"
	"slices"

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
	state    feedState
	reach    reach // of refusal
	refusal  hold
}

type feedState int

const (
	requested feedState = iota
	accepted
	declined // or cancelled by the server
)

// A tap is one subscription's place on a feed. The session's mu guards both.
type tap struct {
	session *session
	feed    *feed
	pending wire.Diff
	news    chan struct{}
}

// hasRoom counts message IDs too, as an abandoned SUBSCRIBE keeps its own until
// the response.
func (s *session) hasRoom() bool { return s.active < s.ceiling && len(s.pending) < maxFeeds }

func (s *session) feedOf(q wire.Question) *feed {
	for _, f := range s.feeds[q.Name.Fold()] {
		if f.question.Type == q.Type {
			return f
		}
	}
	return nil
}

// newFeed sends a SUBSCRIBE on a session that has room.
func (s *session) newFeed(q wire.Question) *feed {
	f, key := &feed{question: q, records: map[wire.Key]wire.Record{}}, q.Name.Fold()
	f.id = s.ask(&request{feed: f}, s.client.subscribeTLVs(q)...)
	s.feeds[key] = append(s.feeds[key], f)
	s.active++
	return f
}

func (s *session) tap(f *feed) *tap {
	t := &tap{session: s, feed: f, news: make(chan struct{}, 1)}
	for _, r := range f.records {
		t.pending.Apply(wire.Change{Record: r})
	}
	f.taps = append(f.taps, t)
	if f.state == accepted {
		t.signal()
	}
	return t
}

// await reports whether the server accepts the SUBSCRIBE.
func (t *tap) await(ctx context.Context) bool {
	select {
	case <-t.news:
	case <-t.session.done:
	case <-ctx.Done():
	}
	t.session.mu.Lock()
	defer t.session.mu.Unlock()
	return t.feed.state == accepted && t.session.err == nil
}

// outcome returns what has ended the tap, if anything has.
func (t *tap) outcome() (reach, hold) {
	s := t.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.feed.state == declined || s.err == nil {
		return t.feed.reach, t.feed.refusal
	}
	if len(s.pool.sessions) > 0 {
		return thisSession, hold{why: s.err}
	}
	return wholeServer, hold{s.err, s.pool.dial.until}
}

func (t *tap) signal() {
	select {
	case t.news <- struct{}{}:
	default:
	}
}

// take returns the changes since the last call, and whether more may follow.
func (t *tap) take() (changes []wire.Change, isOpen bool) {
	t.session.mu.Lock()
	defer t.session.mu.Unlock()
	return t.pending.Take(), t.feed.state == accepted && t.session.err == nil
}

func (t *tap) close() {
	s, f := t.session, t.feed
	s.mu.Lock()
	defer s.mu.Unlock()
	f.taps = slices.DeleteFunc(f.taps, func(other *tap) bool { return other == t })
	if len(f.taps) > 0 || f.state == declined || s.err != nil {
		return
	}
	s.unlist(f)
	s.enqueue(dso.Message{TLVs: []dso.TLV{dso.Unsubscribe(f.id)}})
	if f.state == accepted { // otherwise the ID is in use until the response
		delete(s.pending, f.id)
	}
}

func (s *session) unlist(f *feed) {
	key := f.question.Name.Fold()
	s.feeds[key] = slices.DeleteFunc(s.feeds[key], func(other *feed) bool { return other == f })
	if len(s.feeds[key]) == 0 {
		delete(s.feeds, key)
	}
	s.active--
	if f.state == accepted {
		s.accepted--
	}
	s.rouse()
}

// answerFeed handles the response to a SUBSCRIBE, or its cancellation by the
// server (RFC 8490 §5.6).
func (s *session) answerFeed(f *feed, refusal *RefusedError) {
	switch {
	case len(f.taps) == 0:
		delete(s.pending, f.id)
	case refusal == nil:
		f.state = accepted
		s.accepted++
	default:
		delete(s.pending, f.id)
		s.unlist(f)
		f.state = declined
		f.reach, f.refusal = judgeRefusal(fmt.Errorf("%s: subscribe to %v: %w", s.pool.key, f.question, refusal), refusal)
		s.pool.refused(s, f.reach, f.refusal)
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
			if f.state == accepted {
				f.apply(n)
			}
		}
	}
	return nil
}

// answers reports whether r belongs to a subscription to q. A CNAME matches any
// type (RFC 8765 §2, §6.3.1).
func answers(q wire.Question, r wire.Record) bool {
	return q.Matches(r) || r.Type == dns.TypeCNAME && q.Name.Equal(r.Name)
}

// apply takes a notification. A collective remove names the type of the records
// that go, so one of type A leaves a CNAME.
func (f *feed) apply(n dso.Notification) {
	switch {
	case n.Action == dso.RemoveAll:
		for _, r := range f.records {
			if n.Question().Matches(r) {
				f.remove(r)
			}
		}
	case !answers(f.question, n.Record):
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
