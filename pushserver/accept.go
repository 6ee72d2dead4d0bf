package pushserver

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/system/arrival"
	"github.com/sdproxy/sdproxy/lookup"
)

// retryPause follows an error that may pass, such as a lack of descriptors.
const retryPause = 100 * time.Millisecond

// ServeTCP serves DNS in the clear until listener is closed. DSO works there,
// but a SUBSCRIBE is refused (RFC 8765 §7).
func (s *Server) ServeTCP(listener net.Listener) {
	s.accept(listener, lookup.Host, func(c *session) { c.start(c.stream) })
}

// ServeTLS serves DNS over TLS and DNS Push until listener is closed. If
// translate is not nil, the session speaks through the connection that it
// returns, which must write only when written to or read from.
func (s *Server) ServeTLS(listener net.Listener, config *tls.Config, translate func(net.Conn) net.Conn) {
	s.serveTLS(listener, lookup.Host, config, translate)
}

// ServeOperator is like ServeTLS, but its clients are always admitted and have
// the role [lookup.Operator], so they see everything. Only the operator must
// be able to reach listener, as with a Unix socket that its permissions guard.
func (s *Server) ServeOperator(listener net.Listener, config *tls.Config) {
	s.serveTLS(listener, lookup.Operator, config, nil)
}

func (s *Server) serveTLS(listener net.Listener, role lookup.Role, config *tls.Config, translate func(net.Conn) net.Conn) {
	s.accept(listener, role, func(c *session) {
		// The handshake's deep stack ends with its goroutine.
		s.handshakes.add(c.party, c.stream, s.options.Load().Limits.handshakes(), func(done func()) {
			c.tls = tls.Server(c.stream, config)
			_ = c.stream.SetReadDeadline(time.Now().Add(handshakeTimeout))
			err := c.tls.Handshake()
			done()
			if err != nil {
				s.options.Load().Log.Debug().Stringer("client", c.client.Subnet.Addr()).Err(escape.Error(err)).Msg("TLS handshake failed")
				if role != lookup.Operator && isAbandoned(c.tls, err) {
					s.noteAbandoned(c)
				}
				c.end(orderly)
				return
			}
			_ = c.stream.SetReadDeadline(time.Time{})
			if translate != nil {
				translated := translate(c.tls)
				c.attach(translated)
				c.start(translated)
			} else {
				c.start(c.tls)
			}
		})
	})
}

// isAbandoned reports whether a handshake failed by the client's choice, after
// its ClientHello was accepted.
func isAbandoned(conn *tls.Conn, err error) bool {
	if conn.ConnectionState().CipherSuite == 0 {
		return false
	}
	// OpenSSL sends its alert in the clear, which in TLS 1.3 is a local error.
	var op *net.OpError
	isAlert := errors.As(err, &op) && (op.Op == "remote error" || op.Op == "local error")
	isHangUp := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET)
	return isAlert || isHangUp
}

func (s *Server) noteAbandoned(c *session) {
	s.counters.abandoned.Add(1)
	if abandoned := s.options.Load().Abandoned; abandoned != nil {
		abandoned(c.client.Subnet.Addr())
	}
}

func (s *Server) accept(listener net.Listener, role lookup.Role, begin func(*session)) {
	done, err := s.track(listener)
	if err != nil {
		return
	}
	defer done()
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			s.options.Load().Log.Warn().Err(err).Msg("cannot accept a connection; will try again")
			time.Sleep(retryPause)
			continue
		}
		c := s.admit(conn, role)
		if c != nil {
			begin(c)
		}
	}
}

// admit returns the session for conn, or closes it. A client that is over a
// limit gets a brief session in which to be told when to come back.
func (s *Server) admit(conn net.Conn, role lookup.Role) *session {
	o := s.options.Load()
	c := &session{server: s, origin: arrival.Of(conn), since: time.Now()}
	c.client, _ = o.clientFrom(c.origin) // admits refuses one that is not known
	c.client.Role = role
	c.party = o.partyOf(c.client)
	c.stream = newStream(conn)
	c.conn = c.stream
	if !o.admits(c) {
		s.counters.denied.Add(1)
		o.Log.Info().Stringer("client", c.client.Subnet.Addr()).Msg("connection refused: the client is not allowed")
		c.stream.reset()
		return nil
	}
	if !s.admitted.Take(c.party, o.Limits.sessions()) {
		s.counters.overSessions.Add(1)
		o.Log.Warn().Stringer("client", c.client.Subnet.Addr()).Msg("connection refused: over the limit on sessions")
		c.shed = true
		if !s.shed.Take(c.party, o.Limits.shedSessions()) {
			c.stream.reset()
			return nil
		}
	}
	s.work.Add(1)
	return c
}

// release undoes admit.
func (s *Server) release(c *session) {
	if c.shed {
		s.shed.Release(c.party)
	} else {
		s.admitted.Release(c.party)
	}
	s.mu.Lock()
	delete(s.sessions, c)
	if s.draining.Load() && len(s.sessions) == 0 {
		s.cancel()
	}
	s.mu.Unlock()
	s.work.Done()
}
