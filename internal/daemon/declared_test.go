package daemon_test

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/system/local"
)

func TestDeclaredServicesAlone(t *testing.T) {
	port, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	_ = port.Close()
	stateDir, name := t.TempDir(), "Wiki"
	load := func() (*config.Config, error) {
		return config.Parse("f", fmt.Appendf(nil, `
			state_dir = %q
			listen = {dns = ["127.0.0.1:0"], tls = [], status = "127.0.0.1:0"}
			service = [
				{domain = "far.example", name = %q, type = "_http._tcp", host = "wiki", addresses = ["127.0.0.8"], port = 80},
				{domain = "far.example", name = "Dead", type = "_http._tcp", host = "dead", addresses = ["127.0.0.1"], port = %d, check = true},
			]`, stateDir, name, port.Addr().(*net.TCPAddr).Port))
	}
	d := start(t, load)

	await := func(get func() string, want string) {
		t.Helper()
		for deadline := time.Now().Add(30 * time.Second); !strings.Contains(get(), want); time.Sleep(50 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("no %s in %s", want, get())
			}
		}
	}
	browse := func() string {
		reply, err := dns.Exchange(new(dns.Msg).SetQuestion("_http._tcp.far.example.", dns.TypePTR), d.Addrs().DNS.String())
		return fmt.Sprint(reply, err)
	}
	route := func(path string) func() string {
		return func() string {
			body, err := local.Get(t.Context(), local.TCP(d.Addrs().Status.String()), path)
			return fmt.Sprint(string(body), err)
		}
	}
	await(route("/readyz"), "ready")
	await(browse, "Wiki._http._tcp.far.example.")
	await(route("/api/v1/devices"), `"name":"Wiki"`)
	await(route("/api/v1/devices"), `"seen_by":["everyone"]`)
	await(route("/api/v1/declared"), "connection refused")
	await(route("/api/v1/events"), "service Dead (_http._tcp) in far.example is down")

	name = "Handbook"
	if err := d.Reload(load); err != nil {
		t.Fatal(err)
	}
	await(browse, "Handbook._http._tcp.far.example.")
	if got := browse(); strings.Contains(got, "Wiki._") || strings.Contains(got, "Dead._") {
		t.Error(got)
	}
	await(route("/metrics"), `sdproxy_declared_entries{domain="far.example",state="down"} 1`)
}
