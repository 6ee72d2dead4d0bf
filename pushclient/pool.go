package pushclient

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/wire"
)

const (
	maxSessions = 512
	// maxFeeds leaves message IDs for Keepalives.
	maxFeeds = math.MaxUint16 - 1024
	// window limits unanswered SUBSCRIBEs, so that few are sent to a full session.
	window = 128
)

// A pool is the sessions with one server, which the zones that it serves share.
// It has one session until the server refuses that any more subscriptions.
// Earlier sessions are filled first, so that spare ones fall idle and close.
type pool struct {
	client *Client
	key    string
	window chan struct{}

	mu        sync.Mutex // guards the sessions too
	sessions  []*session
	dial      backoff // of a further session
	refusal   hold    // of every SUBSCRIBE
	noRoom    hold    // of a SUBSCRIBE on a session that was full
	untrusted error   // a failed verification, until one succeeds
	// turnedDown has the Retry Delays of the questions that found no room.
	turnedDown map[wire.Question]hold
	sweepAt    int
}

func (c *Client) poolOf(server Server) *pool {
	key := server.key()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pools[key] == nil {
		c.pools[key] = &pool{client: c, key: key, window: make(chan struct{}, window), turnedDown: map[wire.Question]hold{}}
	}
	return c.pools[key]
}

// subscribe returns a tap that the server has accepted, or why there is none.
func (p *pool) subscribe(ctx context.Context, server Server, q wire.Question) (*tap, reach, hold) {
	if why := p.awaitsRoom(q); why != nil {
		return nil, wholeServer, holdFor(why, roomRetry)
	}
	select {
	case p.window <- struct{}{}:
		defer func() { <-p.window }()
	case <-ctx.Done():
	}
	for ctx.Err() == nil {
		t, held := p.place(q)
		if held.why != nil {
			return nil, wholeServer, held
		}
		if t == nil {
			if err := p.grow(ctx, server); err != nil && len(p.open()) == 0 {
				return nil, wholeServer, p.lost(err)
			}
			continue
		}
		if t.await(ctx) {
			return t, 0, hold{}
		}
		reach, held := t.outcome()
		t.close()
		if errors.Is(held.why, errIdle) {
			continue // we were closing it, which says nothing of the server
		}
		if reach != thisSession {
			return nil, reach, held
		}
		p.turnDown(q, held)
	}
	return nil, wholeServer, holdFor(context.Cause(ctx), 0)
}

// awaitsRoom returns the refusal that q must wait out, unless there is room now.
func (p *pool) awaitsRoom(q wire.Question) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if held := p.turnedDown[q]; held.applies() && !p.hasRoom() {
		return held.why
	}
	return nil
}

func (p *pool) turnDown(q wire.Question, h hold) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.turnedDown) >= p.sweepAt {
		maps.DeleteFunc(p.turnedDown, func(_ wire.Question, h hold) bool { return !h.applies() })
		p.sweepAt = 2 * len(p.turnedDown)
	}
	p.turnedDown[q] = h
}

// place puts q on a session. With neither a tap nor a hold, it needs another.
func (p *pool) place(q wire.Question) (*tap, hold) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range p.sessions {
		if f := s.feedOf(q); f != nil {
			return s.tap(f), hold{}
		}
	}
	if p.refusal.applies() {
		return nil, p.refusal
	}
	if !p.hasRoom() {
		switch {
		case p.mayGrow():
			return nil, hold{}
		case len(p.sessions) == 0:
			return nil, p.dial.hold
		case p.noRoom.applies():
			return nil, p.noRoom
		}
		for _, s := range p.sessions {
			s.ceiling = maxFeeds // find out afresh
		}
	}
	i := slices.IndexFunc(p.sessions, (*session).hasRoom)
	if i < 0 {
		return nil, holdFor(errTooMany, roomRetry)
	}
	s := p.sessions[i]
	return s.tap(s.newFeed(q)), hold{}
}

func (p *pool) hasRoom() bool { return slices.ContainsFunc(p.sessions, (*session).hasRoom) }

// mayGrow is false if even an empty session was refused, as then the server is
// full and not the session.
func (p *pool) mayGrow() bool {
	isServerFull := slices.ContainsFunc(p.sessions, func(s *session) bool { return s.ceiling == 0 })
	return !isServerFull && !p.dial.applies() && len(p.sessions) < maxSessions
}

// refused notes that s was refused a SUBSCRIBE. The caller holds mu.
func (p *pool) refused(s *session, r reach, h hold) {
	switch r {
	case thisSession:
		s.ceiling, p.noRoom = s.accepted, h.or(holdFor(h.why, roomRetry))
	case wholeServer:
		p.refusal = h
	}
}

// grow opens one session for all who need it at the same time.
func (p *pool) grow(ctx context.Context, server Server) error {
	_, err := share(ctx, &p.client.flights, "connect "+p.key, func() (*session, error) {
		p.mu.Lock()
		held, needed := p.dial.hold, !p.hasRoom() && p.mayGrow()
		p.mu.Unlock()
		if held.applies() {
			return nil, held.why
		}
		if !needed {
			return nil, nil
		}
		conn, err := p.client.dialTLS(p.client.ctx, server)
		err = p.dialled(err)
		if err != nil {
			return nil, err
		}
		return p.establish(conn)
	})
	return err
}

// dialled notes the outcome of a handshake. A server that failed verification
// cannot earn a fallback by then closing its port.
func (p *pool) dialled(err error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil {
		p.untrusted = nil
		return nil
	}
	err = fmt.Errorf("connect to %s: %w", p.key, err)
	if isUntrusted(err) {
		p.untrusted = err
	} else if p.untrusted != nil {
		err = fmt.Errorf("%w; before that, %w", err, p.untrusted)
	}
	p.dial.disconnected(err, 0)
	return err
}

// ended takes s out of the pool. The caller holds mu.
func (p *pool) ended(s *session) {
	p.sessions = slices.DeleteFunc(p.sessions, func(other *session) bool { return other == s })
	if len(p.sessions) == 0 {
		p.refusal = hold{} // the server may have restarted with other settings
	}
	if !p.isSentAway() || errors.Is(s.err, errDismissed) {
		p.dial.disconnected(s.err, time.Since(s.began))
	}
}

func (p *pool) isSentAway() bool { return p.dial.applies() && errors.Is(p.dial.why, errDismissed) }

// lost returns when to connect again after why.
func (p *pool) lost(why error) hold {
	p.mu.Lock()
	defer p.mu.Unlock()
	return hold{why, p.dial.until}
}

// sentAway returns the Retry Delay that forbids connecting, if any (RFC 8490
// §6.6.3). A server that only lacks DSO can still be queried.
func (p *pool) sentAway() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.isSentAway() {
		return p.dial.why
	}
	return nil
}

func (p *pool) open() []*session {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.sessions)
}

// withSession runs f on an established session, full or not, and on another if
// that one was just closing for idleness.
func (p *pool) withSession(ctx context.Context, server Server, f func(*session) error) error {
	for {
		open := p.open()
		if len(open) == 0 {
			if err := p.grow(ctx, server); err != nil {
				return err
			}
			continue
		}
		err := f(open[0])
		if !errors.Is(err, errIdle) {
			return err
		}
	}
}
