package pushclient

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/wire"
)

// State says how a subscription is being kept current.
type State int

const (
	// Offline means not at all. Records stay until their TTL or [Options.Grace].
	Offline State = iota
	// Live means by DNS Push.
	Live
	// Polling means by ordinary queries.
	Polling
)

func (s State) String() string { return [...]string{"offline", "live", "polling"}[s] }

// An Event reports changes, a new state, or both.
type Event struct {
	// Changes never add a record twice, and a change of TTL alone is none.
	Changes []wire.Change
	State   State
	// Err says why the state is not Live.
	Err error
}

const (
	// settle is how long a record may be missing from a new subscription. A
	// proxy that has just started must first hear the device, perhaps only in
	// answer to its second query.
	settle = 2500 * time.Millisecond
)

// A Subscription follows one question until it is closed.
type Subscription struct {
	client   *Client
	question wire.Question
	handle   func(Event)
	ctx      context.Context
	cancel   context.CancelFunc
	group    wire.Name // see groupOf
	zone     *zone
	notAuth  disowned

	mu       sync.Mutex // held during handle
	known    map[wire.Key]*held
	state    State
	err      error
	reported bool
	expiry   *time.Timer
}

// Subscribe follows q and returns at once. handle gets one event at a time,
// and may subscribe and close subscriptions. After [Client.Close] its only event
// is Offline, with [ErrClosed].
func (c *Client) Subscribe(q wire.Question, handle func(Event)) *Subscription {
	return c.Resume(q, nil, handle)
}

// Resume is Subscribe for a caller that holds answers from an earlier
// subscription. handle gets only the difference, as after a reconnection.
func (c *Client) Resume(q wire.Question, known []wire.Record, handle func(Event)) *Subscription {
	s := &Subscription{client: c, question: q, handle: handle, known: map[wire.Key]*held{}, group: groupOf(q), notAuth: disowned{}}
	for _, r := range known {
		s.confirm(nil, r)
	}
	s.ctx, s.cancel = context.WithCancel(c.ctx)
	if !c.spawn(s.run) {
		go handle(Event{State: Offline, Err: ErrClosed})
	}
	return s
}

// Close ends the subscription. An event that is being handled may finish after.
func (s *Subscription) Close() { s.cancel() }

func (s *Subscription) run() {
	defer s.stopExpiry()
	defer s.join(nil)
	var nextPoll time.Time
	for s.ctx.Err() == nil {
		t, held := s.subscribe()
		if t != nil {
			s.follow(t)
			continue
		}
		retry := held.until
		if s.client.mayPoll(held.why) {
			if !time.Now().Before(nextPoll) {
				nextPoll = s.poll(held.why)
			}
			if nextPoll.Before(retry) || errors.Is(held.why, ErrNoPushServer) {
				retry = nextPoll
			}
		} else {
			s.lose(held.why)
		}
		_ = sleep(s.ctx, time.Until(retry)) // the loop checks ctx
	}
}

func (s *Subscription) join(z *zone) {
	if s.zone != nil {
		s.zone.members.Add(-1)
	}
	s.zone = z
	if z != nil {
		z.members.Add(1)
	}
}

// subscribe tries the zone that it knows, and then sees whether the name has
// turned out to be in another.
func (s *Subscription) subscribe() (t *tap, held hold) {
	c, name := s.client, s.question.Name
	wasPlaced := s.zone != nil && s.zone != c.unplaced
	if wasPlaced {
		t, held = s.zone.subscribe(s.ctx, s.question, s.notAuth)
		if t != nil {
			return t, held
		}
	}
	for {
		z, unplaced := c.locate(s.ctx, name, s.group)
		switch {
		case z == nil && wasPlaced:
			return nil, held
		case z == nil:
			s.join(c.unplaced)
			return nil, unplaced
		case z != s.zone:
			s.join(z)
			wasPlaced = true
			t, held = z.subscribe(s.ctx, s.question, s.notAuth)
		}
		if t != nil || s.group == name.Fold() || !c.doubts(held.why) {
			return t, held
		}
		s.group = name.Fold()
	}
}

// follow reports what comes from a tap for as long as that lasts.
func (s *Subscription) follow(t *tap) {
	defer t.close()
	for first := true; ; first = false {
		changes, isOpen := t.take()
		s.apply(changes, first)
		if !isOpen {
			break
		}
		select {
		case <-s.ctx.Done():
			return
		case <-t.session.done:
		case <-t.news:
		}
	}
	r, held := t.outcome()
	switch r {
	case thisName:
		s.notAuth[t.session.pool] = held
	case wholeServer:
		s.zone.demote(t.session.pool)
	}
	s.lose(held.why)
}

// poll asks once and returns when it should again.
func (s *Subscription) poll(why error) time.Time {
	if s.zone == s.client.unplaced && s.client.mustVerify() {
		s.lose(why) // there is no server to verify
		return time.Now().Add(reasking.first)
	}
	r, held := s.zone.poller.poll(s.ctx, s.question)
	if held.why != nil {
		if isUntrusted(held.why) || errors.Is(held.why, ErrNoPushServer) {
			why = held.why
		}
		s.lose(why)
		return held.until
	}
	interval := min(r.ttl()+pollMargin, maxPollInterval)
	s.replace(slices.DeleteFunc(r.answers, func(r wire.Record) bool { return !answers(s.question, r) }), why)
	return time.Now().Add(interval)
}
