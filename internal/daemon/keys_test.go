package daemon_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

// selfSignedClient returns a certificate, and a file that makes it a client CA.
func selfSignedClient(t *testing.T) (cert tls.Certificate, caFile string) {
	public, private, _ := ed25519.GenerateKey(rand.Reader)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		t.Fatal(err)
	}
	caFile = filepath.Join(t.TempDir(), "ca.pem")
	if err := os.WriteFile(caFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600); err != nil {
		t.Fatal(err)
	}
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}, caFile
}

func TestAReloadOfClientCAEndsTheSessionsThatNoLongerPass(t *testing.T) {
	const (
		keepalive = "0009 3000 0000 0000 0000 0000 0001 0008 0000ea60 0000ea60"
		kept      = "0009 b000 0000 0000 0000 0000 0001 0008 0000ea60 0000ea60"
		refused   = "0000 3005 0000 0000 0000 0000 0002 0004 000493e0"
	)
	lo, stateDir := loopback(t), t.TempDir()
	load := func(caFile string) (*config.Config, error) {
		return config.Parse("test", fmt.Appendf(nil, `
			state_dir = %q
			tls = {client_ca = %q}
			listen = {dns = ["127.0.0.1:0"], tls = ["127.0.0.1:0"], status = ""}
			link = [{interface = %q, domain = "keys.example"}]`, stateDir, caFile, lo.Name))
	}
	cfg, err := load("")
	if err != nil {
		t.Fatal(err)
	}
	d, err := daemon.Start(cfg, zerolog.Nop(), daemon.Private)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { d.Stop(context.Background()) })
	reload := func(caFile string) {
		if err := d.Reload(func() (*config.Config, error) { return load(caFile) }); err != nil {
			t.Fatal(err)
		}
	}
	connect := func(certs ...tls.Certificate) simnet.Peer {
		conn, err := tls.Dial("tcp", d.Addrs().TLS.String(), &tls.Config{InsecureSkipVerify: true, Certificates: certs})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		p := simnet.Peer{TB: t, Conn: conn}
		p.Send(keepalive)
		p.Expect(kept)
		return p
	}
	cert, itsCA := selfSignedClient(t)
	_, otherCA := selfSignedClient(t)

	anonymous := connect()
	reload(itsCA)
	anonymous.Expect(refused)

	certified := connect(cert)
	reload(itsCA)
	certified.Send(keepalive)
	certified.Expect(kept)

	reload(otherCA)
	certified.Expect(refused)
}
