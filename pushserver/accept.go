package pushserver

import (
	"container/list"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/sdproxy/sdproxy/internal/arrival"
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
		c.secure = true
		place, displaced := s.handshakes.begin(c.stream, s.options.Load().Limits.Handshakes)
		if displaced {
			s.counters.overHandshakes.Add(1)
		}
		// The handshake's deep stack ends with this goroutine.
		go func() {
			secure := tls.Server(c.stream, config)
			_ = c.stream.SetReadDeadline(time.Now().Add(handshakeTimeout))
			err := secure.Handshake()
			s.handshakes.end(place)
			if err != nil {
				if secure.ConnectionState().CipherSuite != 0 && isHangUp(err) {
					s.noteAbandoned(c)
				}
				s.options.Load().Log.Debug().Stringer("client", c.client.Subnet.Addr()).Err(err).Msg("TLS handshake failed")
				_ = c.stream.Close()
				s.release(c)
				return
			}
			_ = c.stream.SetReadDeadline(time.Time{})
			if translate != nil {
				c.start(translate(secure))
			} else {
				c.start(secure)
			}
		}()
	})
}

func isHangUp(err error) bool {
	var op *net.OpError
	isAlert := errors.As(err, &op) && op.Op == "remote error"
	return isAlert || errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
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
		} else if c := s.admit(conn, role); c != nil {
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
	c.stream = newStream(conn, c)
	switch {
	case !o.admits(c):
		s.counters.denied.Add(1)
		o.Log.Info().Stringer("client", c.client.Subnet.Addr()).Msg("connection refused: the client is not allowed")
		c.stream.reset()
		return nil
	case !s.admitted.take(c.client.Subnet.Addr(), o.Limits.Sessions, o.Limits.SessionsPerAddress):
		s.counters.overSessions.Add(1)
		o.Log.Warn().Stringer("client", c.client.Subnet.Addr()).Msg("connection refused: over the limit on sessions")
		const maxShed, maxShedPerAddress = 1024, 256
		c.shed = true
		if !s.shed.take(c.client.Subnet.Addr(), maxShed, maxShedPerAddress) {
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
		s.shed.release(c.client.Subnet.Addr())
	} else {
		s.admitted.release(c.client.Subnet.Addr())
	}
	s.mu.Lock()
	delete(s.sessions, c)
	if s.draining.Load() && len(s.sessions) == 0 {
		s.cancel()
	}
	s.mu.Unlock()
	s.work.Done()
}

// handshakes limits the TLS handshakes in progress.
type handshakes struct {
	mu    sync.Mutex
	open  list.List // of *handshake, oldest first
	ended chan struct{}
	over  bool
}

type handshake struct {
	stream *stream
	began  time.Time
}

// begin waits for a free place. New clients queue in the kernel meanwhile, so
// a rush loses none; but a handshake that has dawdled gives up its place, so
// stalled ones cannot keep others out.
func (h *handshakes) begin(s *stream, limit int) (place *list.Element, displaced bool) {
	const patience = time.Second
	h.mu.Lock()
	defer h.mu.Unlock()
	for h.open.Len() >= limit {
		oldest := h.open.Front().Value.(*handshake)
		wait := patience - time.Since(oldest.began)
		if wait <= 0 {
			oldest.stream.reset()
			h.open.Remove(h.open.Front())
			displaced = true
			continue
		}
		if h.ended == nil {
			h.ended = make(chan struct{})
		}
		ended := h.ended
		h.mu.Unlock()
		select {
		case <-ended:
		case <-time.After(wait):
		}
		h.mu.Lock()
	}
	if h.over {
		s.reset()
	}
	return h.open.PushBack(&handshake{s, time.Now()}), displaced
}

func (h *handshakes) end(place *list.Element) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open.Remove(place); h.ended != nil {
		close(h.ended)
		h.ended = nil
	}
}

func (h *handshakes) abortAll() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.over = true
	for e := h.open.Front(); e != nil; e = e.Next() {
		e.Value.(*handshake).stream.reset()
	}
}

func (h *handshakes) count() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.open.Len()
}
