//go:build linux

package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

func connect(t *testing.T, from *testnet.Host, address string) net.Conn {
	t.Helper()
	conn, err := from.Dial(t.Context(), "tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

func TestClientsThatRefuseTheCertificateAreReportedAndCanPoll(t *testing.T) {
	h := newHome(t)
	h.device()
	config := iotLink + "[[peer]]\nhostname = 'two.home.arpa'\n"
	p := startProxy(h.router, config)
	refuse := func(total int) {
		conn := tls.Client(connect(t, h.laptop, gateway+":853"), &tls.Config{ServerName: "sdproxy.home.arpa", RootCAs: x509.NewCertPool()})
		if _, refused := errors.AsType[*tls.CertificateVerificationError](conn.Handshake()); !refused {
			t.Fatal("the certificate was not refused")
		}
		testnet.Eventually(t, "it is counted", func() bool {
			return strings.Contains(p.get("/metrics"), fmt.Sprintf("\nsdproxy_handshakes_abandoned_total %d\n", total))
		})
	}
	const remedy = "push.advertise = false"
	refuse(1)
	if strings.Contains(p.Output()+p.get("/api/v1/status"), remedy) {
		t.Error("one handshake raised the warning")
	}
	for total := 2; total <= 10; total++ {
		refuse(total)
	}
	p.Expect(remedy)
	if n := strings.Count(p.Output(), remedy); n != 1 {
		t.Errorf("the log warns %d times", n)
	}
	openPage(t, h.router).until(shows("problems", remedy))

	dig := func(name, rrtype string) string { return h.laptop.Run("dig", "+short", "@"+gateway, name, rrtype) }
	expectContains(t, dig("_dns-push-tls._tcp.iot.home.arpa", "SRV"), "853 two.home.arpa.")
	p.reload(config + "[push]\nadvertise = false")
	if srv := dig("_dns-push-tls._tcp.iot.home.arpa", "SRV"); strings.TrimSpace(srv) != "" {
		t.Errorf("still advertised: %s", srv)
	}
	testnet.Eventually(t, "polling works", func() bool { return strings.Contains(dig(list, "PTR"), "Office") })
}

func TestIdleConnectionsDoNotBlockReadiness(t *testing.T) {
	h := newHome(t)
	startProxy(h.router, "allow = ['192.168.1.0/24']\nlisten.status = ':8053'\n"+iotLink)
	const address = gateway + ":8053"
	probe := func(conn net.Conn) {
		t.Helper()
		_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
		fmt.Fprint(conn, "GET /readyz HTTP/1.0\r\nHost: localhost\r\n\r\n")
		if response, err := io.ReadAll(conn); !strings.HasSuffix(string(response), "ready\n") {
			t.Errorf("got %q, %v", response, err)
		}
	}
	for _, idler := range []*testnet.Host{h.printer, h.laptop} { // outside allow, and inside
		earlier := connect(t, h.router, "127.0.0.1:8053")
		// So many that a probe in the queue behind them would outwait its deadline.
		for range 400 {
			connect(t, idler, address)
		}
		probe(earlier)
		probe(connect(t, h.router, "127.0.0.1:8053"))
		probe(connect(t, h.laptop, address))
	}
}

func TestPromtoolAcceptsTheMetrics(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "promtool")
	p := startProxy(h.router, "[[share]]\nfrom = 'iot'\nto = 'lan'\n[[remote]]\ndomain = 'far.example'\nserver = '192.168.1.50:853'")
	metrics := p.get("/metrics")
	for _, name := range []string{"sdproxy_remote_up", "sdproxy_mirrored_services", "go_cpu_count", "go_gc_pauses_seconds", "process_open_fds"} {
		expectContains(t, metrics, "# HELP "+name+" ")
	}
	check := exec.CommandContext(t.Context(), "promtool", "check", "metrics")
	check.Stdin = strings.NewReader(metrics)
	if out, err := check.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
}
