package pushserver_test

import (
	"crypto/tls"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

// A heldListener's connections, once holding is set, finish their writes only
// when let go. They then succeed, as one does that just beats a reset.
type heldListener struct {
	*simnet.Listener
	holding atomic.Bool
	letGo   chan struct{}
}

type heldConn struct {
	net.Conn
	listener *heldListener
}

func (l *heldListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return heldConn{conn, l}, err
}

func (c heldConn) Write(data []byte) (int, error) {
	if !c.listener.holding.Load() {
		return c.Conn.Write(data)
	}
	<-c.listener.letGo
	return len(data), nil
}

func TestAWriteAfterAnAbortDoesNotReleaseTheSessionAgain(t *testing.T) {
	serverTLS, clientTLS := simnet.TLS(t)
	simulateWith(t, serverTLS, clientTLS, func(r *rig) {
		listener := &heldListener{Listener: simnet.Listen(), letGo: make(chan struct{})}
		accepted := make(chan net.Conn, 1)
		go r.server.ServeTLS(listener, serverTLS, func(conn net.Conn) net.Conn {
			accepted <- conn
			return conn
		})
		p := simnet.Peer{TB: r, Conn: tls.Client(r.open(listener.Listener, "10.0.0.2"), clientTLS)}
		p.Send(keepalive)
		p.Expect(kept)
		listener.holding.Store(true)
		p.Send(keepalive)
		p.Send(kept) // fatal
		synctest.Wait()
		close(listener.letGo)
		synctest.Wait()
		_, _ = (<-accepted).Write([]byte{0})
		synctest.Wait()
		if stats := r.server.Stats(); stats.Sessions != 0 || stats.Aborted != 1 {
			r.Fatalf("%+v", stats)
		}
	})
}
