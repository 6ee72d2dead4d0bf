package pushserver_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/pushserver"
)

// A leaver does something else in place of reading the server's reply.
type leaver struct {
	net.Conn
	leave func(net.Conn)
}

func (l leaver) Read([]byte) (int, error) {
	synctest.Wait()
	l.leave(l.Conn)
	return 0, net.ErrClosed
}

func TestAbandonedHandshakes(t *testing.T) {
	afterHello := func(leave func(net.Conn)) func(*rig, net.Conn) {
		return func(r *rig, conn net.Conn) { _ = tls.Client(leaver{conn, leave}, r.trust).Handshake() }
	}
	refuse := func(version uint16) func(*rig, net.Conn) {
		return func(_ *rig, conn net.Conn) {
			_ = tls.Client(conn, &tls.Config{ServerName: "other", RootCAs: x509.NewCertPool(), MaxVersion: version}).Handshake()
		}
	}
	for title, test := range map[string]struct {
		client func(*rig, net.Conn)
		want   uint64
	}{
		"refused in TLS 1.2": {refuse(tls.VersionTLS12), 1},
		"refused in TLS 1.3": {refuse(tls.VersionTLS13), 1},
		"alert in the clear": {afterHello(func(conn net.Conn) { _, _ = conn.Write(simnet.Hex("15 0303 0002 02 30")) }), 1},
		"hung up":            {afterHello(func(conn net.Conn) { _ = conn.Close() }), 1},
		"completed":          {func(r *rig, conn net.Conn) { _ = tls.Client(conn, r.trust).Handshake() }, 0},
		"silent":             {func(*rig, net.Conn) {}, 0},
		"port scan":          {func(_ *rig, conn net.Conn) { _ = conn.Close() }, 0},
		"not TLS":            {func(_ *rig, conn net.Conn) { _, _ = conn.Write([]byte("GET / HTTP/1.0\r\n\r\n")) }, 0},
	} {
		t.Run(title, func(t *testing.T) {
			simulate(t, func(r *rig) {
				var told atomic.Uint64
				r.configure(func(o *pushserver.Options) {
					o.Abandoned = func(client netip.Addr) {
						if client.String() == "10.0.0.2" {
							told.Add(1)
						}
					}
				})
				test.client(r, r.open(r.secure, "10.0.0.2"))
				time.Sleep(time.Minute)
				if counted := r.server.Stats().AbandonedHandshakes; counted != test.want || told.Load() != test.want {
					r.Errorf("counted %d and told of %d, want %d", counted, told.Load(), test.want)
				}
			})
		})
	}
}

func TestANewRuleForClientCertificatesEndsSessions(t *testing.T) {
	serverTLS, clientTLS := simnet.TLS(t)
	serverTLS.ClientAuth = tls.RequestClientCert
	simulateWith(t, serverTLS, clientTLS, func(r *rig) {
		r.configure(func(o *pushserver.Options) { o.ConnectionClose = true })
		anonymous, connecting, asking, cleartext := r.subscribed(), r.dial(), r.dial(), r.dialClear()
		asking.Send(plainDNS)
		asking.Receive()
		r.trust = clientTLS.Clone()
		r.trust.Certificates = serverTLS.Certificates
		certified := r.subscribed()
		r.trust, r.secure = clientTLS, simnet.Listen()
		go r.server.ServeOperator(r.secure, serverTLS)
		operator := r.subscribed()

		r.server.VerifyClients(func(chain []*x509.Certificate) error {
			if len(chain) == 0 {
				return errors.New("no certificate")
			}
			return nil
		})
		r.toggle(address)
		anonymous.Expect("0000 3005" + counts + "0002 0004 000493e0")
		certified.Expect(added)
		operator.Expect(added)
		asking.Send(subscribe)
		asking.Expect("0001 b005" + counts + "0002 0004 000493e0")
		cleartext.Send(keepalive)
		cleartext.Expect(kept)
		_ = connecting.Conn.(*tls.Conn).Handshake()
		if msg, err := connecting.Next(time.Minute); !errors.Is(err, io.EOF) || r.server.Stats().Aborted > 0 {
			r.Errorf("a session that was connecting got %x, %v", msg, err)
		}
		anonymous.ExpectReset(time.Minute)
	})
}
