//go:build linux

package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// forge has the laptop's resolver name a stranger as the Push server of
// site.example, and answer for the zone itself.
func (h *home) forge() {
	h.Helper()
	zone := h.router.File("zone", zoneFile("ns", "ns A "+gateway+"\n_dns-push-tls._tcp SRV 0 0 853 push.stranger.test.\n"+
		"_services._dns-sd._udp PTR _ipp._tcp\n_ipp._tcp PTR Forged._ipp._tcp\nForged._ipp._tcp SRV 0 0 631 ns\nForged._ipp._tcp TXT a=b\n"))
	stranger := h.router.File("stranger", zoneFile("push", "push A "+gateway+"\n"))
	h.router.Bind("", fmt.Sprintf("zone site.example { type primary; file %q; }; zone stranger.test { type primary; file %q; };", zone, stranger))
	testnet.Eventually(h, "the resolver answers", func() bool {
		return dig(h.laptop, "push.stranger.test") == gateway && dig(h.laptop, "ns.site.example") == gateway
	})
}

func TestAClientThatVerifiesShowsNothingForged(t *testing.T) {
	h := newHome(t)
	h.forge()
	other := startProxy(h.printer, iotLink)
	for _, trust := range [][]string{{"--pin", other.pin}, {"--ca", filepath.Join(h.printer.Dir, "state", "tls.crt")}, {"--dane"}} {
		for _, command := range [][]string{
			{"watch", "_ipp._tcp.site.example", "PTR", "--once"},
			{"browse", "_ipp._tcp", "site.example", "--once"},
			{"reconfirm", "_ipp._tcp.site.example", "PTR"},
		} {
			out, err := h.laptop.Try(binary(t), append(command, trust...)...)
			if err == nil || strings.Contains(out, "Forged") {
				t.Errorf("%s %s: %v\n%s", command[0], trust[0], err, out)
			}
			expectContains(t, out, "connection refused", "--poll-unverified")
		}
	}
	watch := h.laptop.Start(binary(t), "watch", "_ipp._tcp.site.example", "PTR", "--pin", other.pin, "--poll-unverified")
	watch.Expect("polling")
	watch.Expect("Forged")
}

func TestAnUnvalidatedServerIsNamedOnce(t *testing.T) {
	h := newHome(t)
	h.forge()
	watch := h.laptop.Start(binary(t), "watch", "_ipp._tcp.site.example", "PTR")
	watch.Expect(`warning: .*push\.stranger\.test.*\n.*--server-name`)

	hub := startProxy(h.laptop, "[listen]\ndns = [\"127.0.0.1:5300\"]\n[[remote]]\ndomain = \"site.example\"\n")
	if got := dig(h.laptop, "@127.0.0.1", "-p", "5300", "+time=10", "_ipp._tcp.site.example", "PTR"); got != "" {
		t.Errorf("the hub answers %q", got)
	}
	if count := strings.Count(hub.Output(), "server_name"); count != 1 {
		t.Errorf("%d warnings in:\n%s", count, hub.Output())
	}
}

// serveCertificate shakes hands on the router's port 853 under a name.
func (h *home) serveCertificate(name string) {
	h.Helper()
	public, key, _ := ed25519.GenerateKey(rand.Reader)
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().Add(time.Hour)}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, key)
	if err != nil {
		h.Fatal(err)
	}
	var listener net.Listener
	if err := h.router.Inside(func() (err error) {
		listener, err = tls.Listen("tcp", gateway+":853", &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{cert}, PrivateKey: key}}})
		return err
	}); err != nil {
		h.Fatal(err)
	}
	h.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_, _ = conn.Read(make([]byte, 1))
			_ = conn.Close()
		}
	}()
}

func TestACertificatesNameStaysText(t *testing.T) {
	h := newHome(t)
	h.forge()
	h.serveCertificate("a\x1b[2J\x7f\nfake")
	hub := startProxy(h.laptop, "[[remote]]\ndomain = \"site.example\"\n")
	testnet.Eventually(t, "the hub has tried", func() bool { return strings.Contains(hub.Output(), "not reachable") })
	outputs := []string{hub.Output(), hub.get("/api/v1/remotes")}
	hub.Stop(syscall.SIGTERM)
	for _, command := range [][]string{{"watch", "a.site.example", "A"}, {"browse", "site.example"}, {"reconfirm", "a.site.example", "A"}, {"doctor", "site.example"}} {
		out, _ := h.laptop.Try(binary(t), command...)
		outputs = append(outputs, out)
	}
	for _, out := range outputs {
		if strings.ContainsAny(out, "\x1b\x7f") || !strings.Contains(out, `\010fake`) {
			t.Errorf("%q", strings.Split(out, "\n"))
		}
	}
}

func TestRemoteUpNeedsNoSubscriber(t *testing.T) {
	h := newHome(t)
	const up = `sdproxy_remote_up{domain="iot.home.arpa"}`
	hub := startProxy(h.laptop, "[[remote]]\ndomain = \"iot.home.arpa\"\nserver = \""+gateway+"\"\ninsecure = true\n")
	if hub.metric(up) != 0 || !strings.Contains(hub.get("/api/v1/remotes"), "problem") {
		t.Error("up with no upstream")
	}
	site := startProxy(h.router, iotLink)
	testnet.Eventually(t, "the remote is up", func() bool { return hub.metric(up) == 1 })
	site.Stop(syscall.SIGKILL)
	testnet.Eventually(t, "the remote is down", func() bool { return hub.metric(up) == 0 })
}
