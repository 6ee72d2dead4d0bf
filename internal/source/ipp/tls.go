package ipp

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/system/certs"
)

// Printers keep their firmware for life, and are asked nothing secret. So they,
// and nothing else that the proxy talks to, are offered all the TLS that Go has.

// An offer is what one handshake proposes.
type offer struct {
	maxVersion uint16
	suites     string // how their names begin
}

// offers are tried in turn. Old firmware may hang up on a version that it does not
// know, or sign its key exchange with SHA-1, which Go refuses in TLS 1.2. RSA key
// exchange has no such signature.
var offers = []offer{
	{tls.VersionTLS13, "TLS_"}, {tls.VersionTLS12, "TLS_"}, {tls.VersionTLS12, "TLS_RSA_"}, {tls.VersionTLS11, "TLS_"}, {tls.VersionTLS10, "TLS_"},
}

func (o offer) config(host string) *tls.Config {
	config := &tls.Config{
		ServerName: host, InsecureSkipVerify: true, MinVersion: tls.VersionTLS10, MaxVersion: o.maxVersion, //nolint:gosec // see above; and printers sign their own certificates
		// A post-quantum key share makes the hello too long for some.
		CurvePreferences: []tls.CurveID{tls.X25519, tls.CurveP256, tls.CurveP384, tls.CurveP521},
	}
	for _, suite := range slices.Concat(tls.CipherSuites(), tls.InsecureCipherSuites()) {
		if strings.HasPrefix(suite.Name, o.suites) {
			config.CipherSuites = append(config.CipherSuites, suite.ID)
		}
	}
	return config
}

// dialTLS accepts any certificate unless there is a pin.
func (c *client) dialTLS(ctx context.Context) (net.Conn, error) {
	var first error
	for _, o := range offers {
		tcp, err := c.dial(ctx)
		if err != nil {
			return nil, err
		}
		conn := tls.Client(tcp, o.config(c.host))
		err = conn.HandshakeContext(ctx)
		if err == nil {
			return c.checkPin(conn)
		}
		_ = tcp.Close()
		if first == nil {
			first = err
		}
		if errors.As(err, new(tls.RecordHeaderError)) {
			break // it speaks no TLS
		}
	}
	return nil, fmt.Errorf("TLS handshake: %s; check that the port offers TLS, have the printer make a new certificate, or use ipp://", printable(first))
}

// checkPin closes conn if it has another key.
func (c *client) checkPin(conn *tls.Conn) (net.Conn, error) {
	seen := certs.PinOf(conn.ConnectionState().PeerCertificates[0])
	if c.pin == nil || *c.pin == seen {
		return conn, nil
	}
	_ = conn.Close()
	return nil, failure{fmt.Errorf("the certificate does not match the pin; if the printer's key has changed, set pin to %s", seen), ErrWithdrawn}
}
