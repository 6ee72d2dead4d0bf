package pushserver

import (
	"net"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
)

// A state is where a session is in its life. It only moves down this list, and
// only in this file.
type state uint8

const (
	// connecting is from admission to the end of any TLS handshake.
	connecting state = iota
	serving
	// finishing lasts until the waiting queries are answered. The client has
	// closed its side, or must leave and has no DSO by which to be asked.
	finishing
	// dismissed follows a Retry Delay. Nothing more is sent or heeded (RFC 8490 §6.6.1.1).
	dismissed
	ended
)

// A stage is how far DSO has come on a session (RFC 8490 §5.1). It only rises.
type stage uint8

const (
	noDSO       stage = iota
	requested         // the client has sent a request
	established       // one has succeeded
	negotiated        // a Keepalive exchange has set the timeouts
)

func (c *session) reachLocked(s stage) { c.stage = max(c.stage, s) }

// start serves the session over conn.
func (c *session) start(conn net.Conn) {
	s, now := c.server, time.Now()
	c.mu.Lock()
	c.state, c.conn, c.timers = serving, conn, dso.NewTimers(now)
	if c.shed {
		c.shedAt = now.Add(dso.CloseGrace)
	}
	c.timerAt = c.deadlineLocked()
	c.timer = time.AfterFunc(c.timerAt.Sub(now), c.checkTimers)
	c.mu.Unlock()

	s.mu.Lock()
	s.sessions[c] = struct{}{}
	s.mu.Unlock()
	// Shutdown, Configure and VerifyClients do not see a session that is connecting.
	s.verifyClient(c)
	if s.draining.Load() || !s.options.Load().admits(c) {
		c.end(orderly)
		return
	}
	s.work.Go(c.serve)
}

// finish lets the answers in progress reach a client that has only closed its
// sending side.
func (c *session) finish() {
	c.mu.Lock()
	c.state = max(c.state, finishing)
	done := c.state == dismissed || c.waiting == 0
	c.mu.Unlock()
	if done {
		c.flush()
		c.end(orderly)
	}
}

// flushAndSettle writes what is queued, and ends a finishing session if that
// was the last of it.
func (c *session) flushAndSettle() {
	c.mu.Lock()
	done := c.state == finishing && c.waiting == 0
	c.mu.Unlock()
	c.flush()
	if done {
		c.end(orderly)
	}
}

// dismiss asks the client to leave (RFC 8490 §6.6.1).
func (c *session) dismiss(rcode int, delay time.Duration) {
	c.mu.Lock()
	if c.leaveBy.IsZero() {
		c.leaveBy = time.Now().Add(dso.CloseGrace)
	}
	wasFinishing := c.state == finishing
	switch {
	case c.stage >= established:
		c.sendLocked(dso.Message{Rcode: rcode, TLVs: []dso.TLV{dso.RetryDelay(delay)}}.Bytes())
		c.state = max(c.state, dismissed)
	case !c.server.options.Load().ConnectionClose: // there is no way to ask
		c.state = max(c.state, finishing)
	}
	done := wasFinishing && c.state == dismissed
	c.rearmLocked()
	c.mu.Unlock()
	c.flushAndSettle()
	if done {
		c.end(orderly)
	}
}

func (c *session) dismissAsRefused() {
	c.dismiss(dns.RcodeRefused, dso.DefaultRetryDelay(dns.RcodeRefused))
}

// A cause says why a session ends. All but orderly reset the connection
// (RFC 8490 §5.3). A client's fatal error is a cause too.
type cause string

const (
	orderly      cause = ""
	timedOut     cause = "timed out"
	notReading   cause = "not reading"
	shuttingDown cause = "shutting down"
)

// end is the only way out of a session, whatever its state. The first call
// tears it down. A later one can only cut short the writing of its backlog.
func (c *session) end(why cause) {
	c.mu.Lock()
	former := c.state
	c.state = ended
	if c.timer != nil {
		c.timer.Stop()
	}
	var subscriptions []*subscription
	for _, sub := range c.byID.All() {
		subscriptions = append(subscriptions, sub)
	}
	c.mu.Unlock()

	if why != orderly { // only now, or the reader would take it for the client's close
		c.stream.reset()
	}
	if former == ended {
		return
	}
	for _, sub := range subscriptions {
		c.unsubscribe(sub)
	}
	if why == orderly {
		c.writing.Lock()
		_ = c.conn.Close()
		c.writing.Unlock()
	} else {
		c.server.noteAborted(c, why)
	}
	// It counts against the limits for as long as it holds a socket.
	if c.stream.owed.Load() == 0 {
		c.server.release(c)
		return
	}
	go func() {
		c.stream.awaitEmpty(dso.CloseGrace)
		c.server.release(c)
	}()
}

func (s *Server) noteAborted(c *session, why cause) {
	s.counters.aborted.Add(1)
	if why == notReading {
		s.counters.overBacklog.Add(1)
	}
	s.options.Load().Log.Info().Stringer("client", c.client.Subnet.Addr()).Str("reason", string(why)).Msg("session aborted")
}
