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
	// maxOperations leaves message IDs for Keepalives.
	maxOperations = math.MaxUint16 - 1024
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
	refusal   pause   // of every SUBSCRIBE
	noRoom    pause   // of a SUBSCRIBE on a session that was full
	untrusted error   // a failed verification, until one succeeds
	// turnedDown has the Retry Delays of the questions that found no room.
	turnedDown map[wire.Question]pause
	sweepAt    int
}

func (c *Client) poolOf(server Server) *pool {
	key := server.key()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pools[key] == nil {
		c.pools[key] = &pool{client: c, key: key, window: make(chan struct{}, window), turnedDown: map[wire.Question]pause{}}
	}
	return c.pools[key]
}

// subscribe returns an operation that the server has accepted, or why there is none.
func (p *pool) subscribe(ctx context.Context, server Server, sub *Subscription) (*operation, failure) {
	if why := p.awaitsRoom(sub.question); why != nil {
		return nil, failure{wholeServer, pauseFor(why, roomRetry)}
	}
	release, err := acquire(ctx, p.window)
	if err != nil {
		return nil, failure{wholeServer, pauseFor(err, 0)}
	}
	defer release()
	for ctx.Err() == nil {
		op, paused := p.place(sub)
		if paused.why != nil {
			return nil, failure{wholeServer, paused}
		}
		if op == nil {
			if err := p.grow(ctx, server); err != nil && len(p.open()) == 0 {
				return nil, failure{wholeServer, p.lost(err)}
			}
			continue
		}
		if op.await(ctx) {
			return op, failure{}
		}
		failed := op.outcome()
		op.leave(sub)
		if errors.Is(failed.why, errIdle) {
			continue // we were closing it, which says nothing of the server
		}
		if failed.extent != thisSession {
			return nil, failed
		}
		p.turnDown(sub.question, failed.pause)
	}
	return nil, failure{wholeServer, pauseFor(context.Cause(ctx), 0)}
}

// awaitsRoom returns the refusal that q must wait out, unless there is room now.
func (p *pool) awaitsRoom(q wire.Question) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if paused := p.turnedDown[q]; paused.applies() && !p.hasRoomLocked() {
		return paused.why
	}
	return nil
}

func (p *pool) turnDown(q wire.Question, paused pause) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.turnedDown) >= p.sweepAt {
		maps.DeleteFunc(p.turnedDown, func(_ wire.Question, other pause) bool { return !other.applies() })
		p.sweepAt = 2 * len(p.turnedDown)
	}
	p.turnedDown[q] = paused
}

// place puts sub on a session. With neither an operation nor a pause, it needs another.
func (p *pool) place(sub *Subscription) (*operation, pause) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range p.sessions {
		if op := s.operationOfLocked(sub.question); op != nil {
			op.joinLocked(sub)
			return op, pause{}
		}
	}
	if p.refusal.applies() {
		return nil, p.refusal
	}
	if !p.hasRoomLocked() {
		switch {
		case p.mayGrowLocked():
			return nil, pause{}
		case len(p.sessions) == 0:
			return nil, p.dial.pause
		case p.noRoom.applies():
			return nil, p.noRoom
		}
		for _, s := range p.sessions {
			s.ceiling = maxOperations // find out afresh
		}
	}
	i := slices.IndexFunc(p.sessions, (*session).hasRoomLocked)
	if i < 0 {
		return nil, pauseFor(errTooMany, roomRetry)
	}
	return p.sessions[i].newOperationLocked(sub), pause{}
}

func (p *pool) hasRoomLocked() bool { return slices.ContainsFunc(p.sessions, (*session).hasRoomLocked) }

// mayGrowLocked is false if even an empty session was refused, as then the server is
// full and not the session.
func (p *pool) mayGrowLocked() bool {
	isServerFull := slices.ContainsFunc(p.sessions, func(s *session) bool { return s.ceiling == 0 })
	return !isServerFull && !p.dial.applies() && len(p.sessions) < maxSessions
}

// refusedLocked notes that s was refused a SUBSCRIBE.
func (p *pool) refusedLocked(s *session, refusal failure) {
	switch refusal.extent {
	case thisSession:
		s.ceiling, p.noRoom = s.accepted, refusal.or(pauseFor(refusal.why, roomRetry))
	case wholeServer:
		p.refusal = refusal.pause
	}
}

// grow opens one session for all who need it at the same time.
func (p *pool) grow(ctx context.Context, server Server) error {
	_, err := coalesce(ctx, &p.client.flights, "connect "+p.key, func() (*session, error) {
		p.mu.Lock()
		paused, needed := p.dial.pause, !p.hasRoomLocked() && p.mayGrowLocked()
		p.mu.Unlock()
		if paused.applies() {
			return nil, paused.why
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

// endedLocked takes s out of the pool.
func (p *pool) endedLocked(s *session) {
	p.sessions = slices.DeleteFunc(p.sessions, func(other *session) bool { return other == s })
	if len(p.sessions) == 0 {
		p.refusal = pause{} // the server may have restarted with other settings
	}
	if !p.isSentAwayLocked() || errors.Is(s.err, errDismissed) {
		p.dial.disconnected(s.err, time.Since(s.began))
	}
}

func (p *pool) isSentAwayLocked() bool {
	return p.dial.applies() && errors.Is(p.dial.why, errDismissed)
}

// lost returns when to connect again after why.
func (p *pool) lost(why error) pause {
	p.mu.Lock()
	defer p.mu.Unlock()
	return pause{why, p.dial.until}
}

// sentAway returns the Retry Delay that forbids connecting, if any (RFC 8490
// §6.6.3). A server that only lacks DSO can still be queried.
func (p *pool) sentAway() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.isSentAwayLocked() {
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
