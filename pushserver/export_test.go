package pushserver

import (
	"bytes"
	"crypto/tls"
	"net"
	"time"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/lookup"
)

// A quietConn is a client that takes everything.
type quietConn struct {
	net.Conn
	received bytes.Buffer
}

func (c *quietConn) Write(data []byte) (int, error) { return c.received.Write(data) }
func (*quietConn) Close() error                     { return nil }
func (*quietConn) LocalAddr() net.Addr              { return &net.TCPAddr{IP: net.IP{10, 0, 0, 1}} }
func (*quietConn) RemoteAddr() net.Addr             { return &net.TCPAddr{IP: net.IP{10, 0, 0, 2}} }

// Converse gives msgs to a new session, with no socket or handshake, and returns
// the frames that it wrote. The server must have no other work.
func (s *Server) Converse(secure bool, msgs ...[]byte) []byte {
	client := new(quietConn)
	c := s.admit(client, lookup.Host)
	if secure {
		c.tls = new(tls.Conn)
	}
	c.state, c.conn, c.timers = serving, client, dso.NewTimers(time.Now())
	s.work.Done() // so that only the queries are awaited
	for _, msg := range msgs {
		fault := c.handle(msg)
		s.work.Wait()
		c.flush()
		if fault != "" {
			break
		}
	}
	s.work.Add(1)
	c.end(orderly)
	return client.received.Bytes()
}
