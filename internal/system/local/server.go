package local

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"io"
	"log"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"github.com/sdproxy/sdproxy/wire"
)

// A Server is the proxy's end. All fields but Instance must be set.
type Server struct {
	// Instance names a process that runs beside the proxy, and leaves it its sockets.
	Instance string

	Info   func() Info
	Serves func(wire.Name) bool
	// IsPublic reports whether every user of the machine is admitted. Root and
	// the proxy's own user always are.
	IsPublic func() bool
	Status   http.Handler
	// ServePush returns when the listener is closed.
	ServePush func(net.Listener, *tls.Config)
}

// Listen binds both sockets or neither. serve answers on them until its context
// ends, and closes them.
func (s *Server) Listen(stateDir string) (serve func(context.Context), err error) {
	tlsConfig, err := throwawayTLS()
	if err != nil {
		return nil, err
	}
	at := place{stateDir, s.Instance}
	push, err := pushSocket.listen(at)
	if err != nil {
		return nil, err
	}
	status, err := httpSocket.listen(at)
	if err != nil {
		_ = push.Close()
		return nil, err
	}
	return func(ctx context.Context) {
		const timeout, maxClients = 10 * time.Second, 16
		web := &http.Server{
			Handler: s.routes(), ReadTimeout: timeout, WriteTimeout: timeout,
			MaxHeaderBytes: 16 << 10, ErrorLog: log.New(io.Discard, "", 0),
		}
		var work sync.WaitGroup
		work.Go(func() { s.ServePush(&checkedListener{push, s.admits}, tlsConfig) })
		work.Go(func() { _ = web.Serve(netutil.LimitListener(&checkedListener{status, s.admits}, maxClients)) }) // ends by Close
		<-ctx.Done()
		_ = web.Close()
		_ = push.Close()
		work.Wait()
	}, nil
}

func (s *Server) admits(uid uint32) bool { return isRootOrSelf(uid) || s.IsPublic() }

func (s *Server) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+infoRoute, func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(s.Info()) // the client has gone
	})
	mux.HandleFunc("GET "+servesRoute, func(w http.ResponseWriter, r *http.Request) {
		name, err := wire.ParseName(r.URL.Query().Get("name"))
		_ = json.NewEncoder(w).Encode(err == nil && s.Serves(name))
	})
	mux.Handle("/", s.Status)
	return mux
}

// A checkedListener hangs up on users who are not admitted.
type checkedListener struct {
	*net.UnixListener
	admits func(uid uint32) bool
}

func (l *checkedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		if uid, err := peerUser(conn); err == nil && l.admits(uid) {
			return conn, nil
		}
		_ = conn.Close()
	}
}

// throwawayTLS has a certificate that nobody checks. DNS Push needs TLS (RFC 8765
// §7), and the configuration may have no key, or ask for a client's.
func throwawayTLS() (*tls.Config, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := new(x509.Certificate)
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS13, SessionTicketsDisabled: true,
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}},
	}, nil
}
