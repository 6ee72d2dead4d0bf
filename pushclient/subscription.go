package pushclient

import (
	"cmp"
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

	pollMargin, maxPollInterval = 2 * time.Second, 15 * time.Minute // RFC 8765 §6.8
)

// A Subscription follows one question until it is closed.
type Subscription struct {
	client   *Client
	question wire.Question
	handle   func(Event)
	ctx      context.Context
	cancel   context.CancelFunc
	servers  []Server         // as last discovered
	refusals map[string]error // of this question, by server

	mu       sync.Mutex // held during handle
	known    map[wire.Key]*held
	state    State
	err      error
	reported bool
	expiry   *time.Timer
}

// Subscribe follows q and returns at once. handle gets one event at a time,
// and may subscribe and close subscriptions.
func (c *Client) Subscribe(q wire.Question, handle func(Event)) *Subscription {
	return c.Resume(q, nil, handle)
}

// Resume is Subscribe for a caller that holds answers from an earlier
// subscription. handle gets only the difference, as after a reconnection.
func (c *Client) Resume(q wire.Question, known []wire.Record, handle func(Event)) *Subscription {
	s := &Subscription{client: c, question: q, handle: handle, known: map[wire.Key]*held{}, refusals: map[string]error{}}
	for _, r := range known {
		s.confirm(nil, r)
	}
	s.ctx, s.cancel = context.WithCancel(c.ctx)
	c.spawn(s.run)
	return s
}

// Close ends the subscription. An event that is being handled may finish after.
func (s *Subscription) Close() { s.cancel() }

func (s *Subscription) run() {
	defer s.stopExpiry()
	var nextPoll time.Time
	for s.ctx.Err() == nil {
		err := s.push()
		if err == nil {
			continue
		}
		retry := retryTime(err)
		if s.client.options.NoPolling {
			s.lose(err)
		} else {
			if !time.Now().Before(nextPoll) {
				interval := s.poll(err)
				nextPoll = time.Now().Add(interval)
			}
			if nextPoll.Before(retry) || errors.Is(err, ErrNoPushServer) {
				retry = nextPoll
			}
		}
		select {
		case <-time.After(time.Until(retry)):
		case <-s.ctx.Done():
		}
	}
}

// push follows a server for as long as that lasts. It fails if none accepts.
func (s *Subscription) push() error {
	// The servers that we know come first, because the resolver may itself be
	// waiting for the one that died. But a TLSA record is good only for its TTL.
	s.servers = slices.DeleteFunc(s.servers, func(server Server) bool { return len(server.tlsa) > 0 })
	known := len(s.servers) > 0
	err := s.followAny()
	if known && err == nil {
		return nil
	}
	servers, discoverErr := s.client.Discover(s.ctx, s.question.Name)
	if discoverErr != nil {
		return cmp.Or(err, discoverErr)
	}
	s.servers = servers
	return s.followAny()
}

// followAny fails with the error of the server that can be tried again soonest.
func (s *Subscription) followAny() (err error) {
	for _, server := range s.servers {
		wasLive, failure := s.follow(server)
		if wasLive {
			s.lose(failure)
			// A server that has just failed us is the last to try.
			s.servers = append(slices.DeleteFunc(s.servers, func(other Server) bool { return other.key() == server.key() }), server)
			return nil
		}
		if err == nil || retryTime(failure).Before(retryTime(err)) {
			err = failure
		}
	}
	return err
}

func (s *Subscription) follow(server Server) (wasLive bool, err error) {
	if refusal := s.refusals[server.key()]; refusal != nil && time.Now().Before(retryTime(refusal)) {
		return false, refusal
	}
	session, err := s.client.connect(s.ctx, server)
	if err != nil {
		return false, err
	}
	t, err := session.tap(s.question)
	if err != nil {
		return false, err
	}
	defer t.close()
	for {
		select {
		case <-s.ctx.Done():
			return wasLive, s.ctx.Err()
		case <-session.done:
			if changes, _ := t.take(); wasLive {
				s.apply(changes, false)
			}
			return wasLive, session.end(nil)
		case <-t.news:
		}
		changes, err := t.take()
		if err == nil || wasLive {
			s.apply(changes, !wasLive)
		}
		if err != nil {
			s.refusals[server.key()] = err
			return wasLive, err
		}
		wasLive = true
	}
}

// poll asks once and returns the time until it should again.
func (s *Subscription) poll(why error) time.Duration {
	r, err := s.client.exchange(s.ctx, s.question)
	if err != nil {
		s.lose(why)
		return maxBackoff
	}
	s.replace(matching(r.answers, s.question), why)
	return min(r.ttl()+pollMargin, maxPollInterval)
}
