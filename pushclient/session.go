package pushclient

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"net"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/wire"
)

var (
	errIdle      = errors.New("the session was idle")
	errDismissed = errors.New("the session was ended")
	errSilent    = errors.New("the server stopped answering")
	errProtocol  = errors.New("the server broke the protocol")
)

// A session is a DSO session with one server.
type session struct {
	client *Client
	pool   *pool
	conn   net.Conn
	began  time.Time
	done   chan struct{}
	wake   chan struct{}

	mu         *sync.Mutex // the pool's
	err        error
	out        []byte
	timers     dso.Timers
	lastID     uint16
	wrapped    bool
	pending    map[uint16]*request
	operations map[wire.Name][]*operation // by folded name
	active     int                        // operations
	accepted   int                        // of those
	ceiling    int                        // how many operations the server is thought to allow

	unanswered          int
	waitingSince, heard time.Time
}

// A request is what holds a message ID.
type request struct {
	operation *operation // for a SUBSCRIBE
	answered  chan error // for a Keepalive
}

func (p *pool) establish(conn net.Conn) (*session, error) {
	c, now := p.client, time.Now()
	s := &session{
		client: c, pool: p, mu: &p.mu, ceiling: maxOperations, conn: conn, began: now, heard: now, timers: dso.NewTimers(now),
		done: make(chan struct{}), wake: make(chan struct{}, 1), pending: map[uint16]*request{}, operations: map[wire.Name][]*operation{},
	}
	if !c.spawn(s.read) || !c.spawn(s.write) {
		return nil, s.end(ErrClosed)
	}
	if err := s.keepalive(c.ctx); err != nil {
		return nil, s.end(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return nil, s.err
	}
	p.sessions = append(p.sessions, s)
	return s, nil
}

// end closes the session, and returns the first reason that it was given.
func (s *session) end(err error) error {
	s.mu.Lock()
	if s.err != nil {
		defer s.mu.Unlock()
		return s.err
	}
	s.err = fmt.Errorf("%s: %w", s.pool.key, escape.Error(err))
	s.pool.endedLocked(s)
	for _, named := range s.operations {
		for _, op := range named {
			op.wakeLocked()
		}
	}
	s.mu.Unlock()
	if errors.Is(err, errProtocol) || errors.Is(err, errSilent) {
		raw := s.conn.(*tls.Conn).NetConn()
		if tcp, ok := raw.(interface{ SetLinger(int) error }); ok {
			_ = tcp.SetLinger(0) // a TCP RST (RFC 8490 §5.3)
		}
		_ = raw.Close()
	}
	close(s.done)
	_ = s.conn.Close()
	return s.err
}

func (s *session) send(m dso.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.enqueueLocked(m)
}

func (s *session) enqueueLocked(m dso.Message) {
	s.out = dso.AppendFrame(s.out, m.Bytes())
	if len(m.TLVs) > 0 && m.TLVs[0].Type == dso.TypeKeepalive {
		s.timers.Maintenance(time.Now())
	} else {
		s.timers.Activity(time.Now())
	}
	s.rouse()
}

func (s *session) rouse() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// askLocked sends a request and returns its ID, or 0 if all are in use.
func (s *session) askLocked(r *request, tlvs ...dso.TLV) uint16 {
	if len(s.pending) >= math.MaxUint16 {
		return 0
	}
	for s.lastID++; s.lastID == 0 || s.pending[s.lastID] != nil; s.lastID++ {
		s.wrapped = true
	}
	s.pending[s.lastID] = r
	s.unanswered++
	if s.unanswered == 1 {
		s.waitingSince = time.Now()
	}
	s.enqueueLocked(dso.Message{ID: s.lastID, TLVs: tlvs})
	return s.lastID
}

func (s *session) askKeepaliveLocked() <-chan error {
	r := &request{answered: make(chan error, 1)}
	if s.askLocked(r, dso.Timeouts{Inactivity: dso.DefaultTimeout, Keepalive: s.client.options.Keepalive}.TLV()) == 0 {
		r.answered <- errTooMany
	}
	return r.answered
}

// keepalive makes one Keepalive exchange.
func (s *session) keepalive(ctx context.Context) error {
	s.mu.Lock()
	answered := s.askKeepaliveLocked()
	s.mu.Unlock()
	select {
	case err := <-answered:
		return err
	case <-s.done:
		return s.end(nil)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// write sends what is queued and keeps the timers.
func (s *session) write() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		s.mu.Lock()
		next, err := s.checkTimersLocked(time.Now())
		out := s.out
		s.out = nil
		s.mu.Unlock()
		if err == nil && len(out) > 0 {
			_ = s.conn.SetWriteDeadline(time.Now().Add(2 * answerTimeout))
			_, err = s.conn.Write(out)
		}
		if err != nil {
			_ = s.end(err)
			return
		}
		timer.Reset(time.Until(next))
		select {
		case <-s.wake:
		case <-timer.C:
		case <-s.done:
			return
		case <-s.client.ctx.Done():
			_ = s.end(ErrClosed)
			return
		}
	}
}

// checkTimersLocked returns when to look again, or why the session is over.
func (s *session) checkTimersLocked(now time.Time) (next time.Time, err error) {
	// Any message shows that the server lives, however long its queue is.
	if s.unanswered > 0 {
		next = later(s.waitingSince, s.heard).Add(answerTimeout)
		if !now.Before(next) {
			return next, errSilent
		}
		return next, nil
	}
	// Even with a timeout of zero, the session is kept for what it was opened for.
	idleAt := later(s.timers.IdleAt(), s.began.Add(time.Second))
	if s.active == 0 && !now.Before(idleAt) { // RFC 8490 §6.4.1
		return next, errIdle
	}
	next = earlier(s.heard.Add(s.client.options.Keepalive), s.timers.KeepaliveAt())
	if !now.Before(next) {
		s.askKeepaliveLocked()
		return now.Add(answerTimeout), nil
	}
	if s.active == 0 && idleAt.Before(next) {
		next = idleAt
	}
	return next, nil
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func (s *session) read() {
	for {
		msg, err := dso.ReadFrame(s.conn)
		if err == nil {
			s.mu.Lock()
			err = s.handleLocked(msg)
			s.mu.Unlock()
		}
		if err != nil {
			_ = s.end(err)
			return
		}
	}
}

func protocolError(reason string) error { return fmt.Errorf("%w: %s", errProtocol, reason) }

// handleLocked acts on a message. An error ends the session.
func (s *session) handleLocked(msg []byte) error {
	if s.err != nil {
		return s.err // its subscriptions are already looking elsewhere
	}
	now := time.Now()
	s.heard = now
	m, err := dso.Parse(msg)
	switch {
	case m.Response && m.Rcode != dns.RcodeSuccess && err != nil:
		return s.handleResponseLocked(dso.Message{ID: m.ID, Rcode: m.Rcode}) // from a server without DSO
	case err != nil && m.ID != 0 && !m.Response:
		s.enqueueLocked(m.Reply(dns.RcodeFormatError))
		return nil
	case err != nil:
		return protocolError(err.Error())
	case m.Response && len(m.TLVs) > 0 && m.TLVs[0].Type == dso.TypePush: // RFC 8765 §6.3
		return protocolError("a PUSH marked as a response")
	case m.Response:
		return s.handleResponseLocked(m)
	}
	switch primary := m.TLVs[0]; {
	case m.ID == 0 && primary.Type == dso.TypePush:
		s.timers.Activity(now)
		return s.handlePushLocked(m)
	case m.ID == 0 && primary.Type == dso.TypeKeepalive:
		return s.adoptTimeoutsLocked(primary)
	case m.ID == 0 && primary.Type == dso.TypeRetryDelay:
		delay, err := primary.Delay()
		if err != nil {
			return protocolError(err.Error())
		}
		return fmt.Errorf("%w: %w", errDismissed, &RefusedError{m.Rcode, delay})
	case m.ID == 0, dso.TypeKeepalive <= primary.Type && primary.Type <= dso.TypeRetryDelay,
		dso.TypeSubscribe <= primary.Type && primary.Type <= dso.TypeReconfirm:
		return protocolError("a message that a server may not send")
	}
	s.enqueueLocked(m.Reply(dso.RcodeTypeNotImplemented))
	return nil
}

func (s *session) handleResponseLocked(m dso.Message) error {
	r := s.pending[m.ID]
	var refusal *RefusedError
	if m.Rcode != dns.RcodeSuccess {
		refusal = &RefusedError{m.Rcode, retryDelayOf(m)}
	}
	isAccepted := r != nil && r.operation != nil && r.operation.state == accepted
	if r != nil && !isAccepted {
		s.unanswered--
	}
	wasIssued := m.ID != 0 && (s.wrapped || m.ID <= s.lastID)
	switch {
	case r == nil && refusal != nil && wasIssued:
		return nil // the server cancelled what we were cancelling
	case r == nil || isAccepted && refusal == nil:
		return protocolError("a response to no request") // RFC 8490 §5.5.2
	case r.operation != nil:
		s.timers.Activity(s.heard)
		s.answerOperationLocked(r.operation, refusal)
		return nil
	}
	delete(s.pending, m.ID)
	if refusal != nil {
		r.answered <- refusal
		return nil //nolint:nilerr // the refusal is the asker's, and the session goes on
	}
	tlv, _ := m.Find(dso.TypeKeepalive)
	if err := s.adoptTimeoutsLocked(tlv); err != nil {
		return err
	}
	r.answered <- nil
	return nil
}

func (s *session) adoptTimeoutsLocked(tlv dso.TLV) error {
	timeouts, err := tlv.Timeouts()
	if err != nil || timeouts.Keepalive < dso.MinKeepalive { // RFC 8490 §6.5.2
		return protocolError("a bad Keepalive")
	}
	s.timers.Maintenance(s.heard)
	s.timers.Set(timeouts, s.heard)
	s.rouse()
	return nil
}

// retryDelayOf falls back on the RCODE's default (RFC 8765 §6.2.2).
func retryDelayOf(m dso.Message) time.Duration {
	tlv, found := m.Find(dso.TypeRetryDelay)
	if delay, err := tlv.Delay(); found && err == nil {
		return delay
	}
	return dso.DefaultRetryDelay(m.Rcode)
}
