package pushserver

import (
	"net"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/arrival"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A session is one TCP or TLS connection, with or without DSO.
type session struct {
	server *Server
	origin arrival.Origin
	client lookup.Client
	since  time.Time
	stream *stream
	conn   net.Conn // stream, or what decrypts and translates it
	secure bool
	shed   bool // over a limit

	// Only the reader uses these.
	spokeDSO   bool
	reconfirms window

	writing sync.Mutex // held from taking the queue to writing it

	// The backend takes mu while it is locked itself, so it is never called
	// with mu held.
	mu          sync.Mutex
	timers      dso.Timers
	timer       *time.Timer
	timerAt     time.Time
	midMessage  time.Time // when the message being read began
	leaveBy     time.Time
	shedAt      time.Time // when a shed session ends, unless a query is waiting
	waiting     int       // ordinary queries
	established bool
	negotiated  bool // by a Keepalive exchange
	dismissed   bool // a Retry Delay was sent; nothing else may be
	finished    bool // the client has closed its side
	closed      bool
	byID        smallmap.Map[uint16, *subscription]
	byName      smallmap.Map[wire.Name, []*subscription]
	outgoing
}

func (c *session) start(conn net.Conn) {
	s, now := c.server, time.Now()
	c.mu.Lock()
	c.conn, c.timers = conn, dso.NewTimers(now)
	if c.shed {
		c.shedAt = now.Add(dso.CloseGrace)
	}
	c.timerAt = c.deadline()
	c.timer = time.AfterFunc(c.timerAt.Sub(now), c.checkTimers)
	c.mu.Unlock()

	s.mu.Lock()
	s.sessions[c] = struct{}{}
	s.mu.Unlock()
	// Shutdown and Configure do not see a session during its handshake.
	if s.draining.Load() || !s.options.Load().admits(c) {
		c.close(false)
		return
	}
	s.work.Go(c.serve)
}

// serve handles one message. A new goroutine waits for the next, since handling
// doubles the stack, and that would be a fifth of an idle session's memory.
func (c *session) serve() {
	c.stream.awaitRoom()
	msg, err := dso.ReadFrame((*frameSource)(c))
	if err != nil {
		c.finish()
		return
	}
	if fault := c.handle(msg); fault != "" {
		c.abort(fault)
		return
	}
	c.flush()
	c.server.work.Go(c.serve)
}

// A frameSource reads a session's bytes and notes that a message has begun.
type frameSource session

func (f *frameSource) Read(buf []byte) (int, error) {
	c := (*session)(f)
	n, err := c.conn.Read(buf)
	if n > 0 {
		c.mu.Lock()
		if c.midMessage.IsZero() {
			c.midMessage = time.Now()
			c.rearm()
		}
		c.mu.Unlock()
	}
	return n, err
}

// handle acts on one message. It returns what is wrong if that is fatal.
func (c *session) handle(msg []byte) (fault string) {
	c.mu.Lock()
	c.midMessage = time.Time{}
	dismissed := c.dismissed
	c.mu.Unlock()
	switch {
	case dismissed: // RFC 8490 §6.6.1.1
		return ""
	case dso.IsDSO(msg):
		return c.handleDSO(msg)
	}
	return c.handleQuery(msg)
}

func (c *session) handleQuery(msg []byte) (fault string) {
	q, ok := parseQuery(msg)
	if !ok {
		return "a message that is no query"
	}
	c.mu.Lock()
	c.timers.Activity(time.Now())
	c.waiting++
	forbidden := q.tcpKeepalive && c.established
	c.mu.Unlock()
	if forbidden {
		return "edns-tcp-keepalive in a DSO session" // RFC 8490 §7.1.2
	}
	s, o := c.server, c.server.options.Load()
	if !o.admits(c) {
		q.rcode = dns.RcodeRefused // it has been asked to leave
	}
	client, result, decided := s.screen(o, &q, c.client)
	switch {
	case c.shed && !o.ConnectionClose:
		c.respond(&q, outcome{rcode: dns.RcodeServerFailure})
	case decided:
		c.respond(&q, result)
	default:
		s.resolve(o, q, client, func(q *query, result outcome) {
			c.respond(q, result)
			c.flush()
			c.closeIfDone()
		})
	}
	return ""
}

func (c *session) respond(q *query, result outcome) {
	c.mu.Lock()
	defer c.mu.Unlock()
	via := transport{stream: true, secure: c.secure}
	via.closing = !c.established && (c.shed || !c.leaveBy.IsZero()) && c.server.options.Load().ConnectionClose
	if via.closing && c.shed { // a client that ignores the flag is served until it is idle
		c.shedAt = time.Now().Add(dso.CloseGrace)
	}
	c.waiting--
	c.timers.Activity(time.Now())
	c.send(q.appendResponse(nil, result, via))
	c.rearm()
}

// finish lets the answers in progress reach a client that has only closed its
// sending side.
func (c *session) finish() {
	c.mu.Lock()
	c.finished = true
	c.mu.Unlock()
	c.closeIfDone()
}

func (c *session) closeIfDone() {
	c.mu.Lock()
	done := c.finished && (c.waiting == 0 || c.dismissed)
	c.mu.Unlock()
	if done {
		c.flush()
		c.close(false)
	}
}

// dismiss asks the client to leave (RFC 8490 §6.6.1).
func (c *session) dismiss(rcode int, delay time.Duration) {
	c.mu.Lock()
	if c.leaveBy.IsZero() {
		c.leaveBy = time.Now().Add(dso.CloseGrace)
	}
	if c.established {
		c.send(dso.Message{Rcode: rcode, TLVs: []dso.TLV{dso.RetryDelay(delay)}}.Bytes())
		c.dismissed = true
	} else if !c.server.options.Load().ConnectionClose {
		c.finished = true // there is no way to ask
	}
	c.rearm()
	c.mu.Unlock()
	c.flush()
	c.closeIfDone()
}

// deadline returns when the session ends unless something happens.
func (c *session) deadline() time.Time {
	timers := c.timers
	if !c.established {
		timers.Timeouts = dso.Timeouts{Inactivity: idleTimeout / 2, Keepalive: dso.Forever}
	} else if !c.negotiated && c.byID.Len() > 0 {
		// Apple's client subscribes and then never sends a Keepalive.
		timers.Keepalive = c.server.options.Load().Timeouts.Keepalive
	}
	at := timers.DelinquentAt(c.waiting > 0 || c.byID.Len() > 0)
	if !c.leaveBy.IsZero() && c.leaveBy.Before(at) {
		at = c.leaveBy
	}
	if c.shed && c.waiting == 0 && c.shedAt.Before(at) {
		at = c.shedAt
	}
	if rest := c.midMessage.Add(messageTimeout); !c.midMessage.IsZero() && rest.Before(at) {
		at = rest
	}
	return at
}

// rearm only ever makes the timer fire sooner; one that fires early sets itself
// again. That keeps timer updates off the path of a PUSH.
func (c *session) rearm() {
	if at := c.deadline(); at.Before(c.timerAt) && !c.closed {
		c.timerAt = at
		c.timer.Reset(time.Until(at))
	}
}

func (c *session) checkTimers() {
	c.mu.Lock()
	c.timerAt = c.deadline()
	left := time.Until(c.timerAt)
	if left > 0 && !c.closed {
		c.timer.Reset(left)
	}
	graceful := !c.established && c.midMessage.IsZero()
	c.mu.Unlock()
	switch {
	case left > 0:
	case graceful:
		c.close(false)
	default:
		c.abort("timed out")
	}
}

// noteProgress spares a client that is reading a long backlog. Its Keepalives
// are not read meanwhile.
func (c *session) noteProgress() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.timers.Maintenance(time.Now())
}

func (c *session) dropAsSlow() {
	if c.abort("not reading") {
		c.server.counters.overBacklog.Add(1)
	}
}

// abort reports whether it was what ended the session.
func (c *session) abort(reason string) bool {
	if !c.close(true) {
		c.stream.reset() // it may still be shaking hands, or writing its backlog
		return false
	}
	c.server.counters.aborted.Add(1)
	c.server.options.Load().Log.Info().Stringer("client", c.client.Subnet.Addr()).Str("reason", reason).Msg("session aborted")
	return true
}

func (c *session) close(aborted bool) bool {
	c.mu.Lock()
	if c.closed || c.conn == nil { // a handshake cleans up after itself
		c.mu.Unlock()
		return false
	}
	c.closed = true
	c.timer.Stop()
	var subscriptions []*subscription
	for _, sub := range c.byID.All() {
		subscriptions = append(subscriptions, sub)
	}
	c.mu.Unlock()

	if aborted { // only now, or the reader would take it for the client's close
		c.stream.reset()
	}
	for _, sub := range subscriptions {
		c.unsubscribe(sub)
	}
	if !aborted {
		c.writing.Lock()
		_ = c.conn.Close()
		c.writing.Unlock()
	}
	// It counts against the limits for as long as it holds a socket.
	c.stream.afterBacklog(dso.CloseGrace, func() { c.server.release(c) })
	return true
}
