//go:build linux

package e2e

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const (
	seesAll, seesLobby, seesNothing = "Lobby Payroll", "Lobby", ""

	// openListeners has a dual-stack socket, and one bound to a single address.
	openListeners = "[listen]\ndns = [\":53\", \"192.168.1.1:54\"]\nstatus = \":8053\"\n"
)

func hidingPayrollFrom(clients string) string {
	return fmt.Sprintf("%s[[link.rule]]\nclients = [%q]\ndeny_instances = [\"Payroll\"]\n[[link.rule]]\n", iotLink, clients)
}

// A route is one way for a host to reach the proxy.
type route struct {
	host             *testnet.Host
	source, server   string
	dnsPort, comment string
}

// newGuestHome adds two printers, and a guest with every kind of address. The
// router's side of the guest link is a bridge, as on OpenWrt.
func newGuestHome(t *testing.T) (h *home, guest *testnet.Host, routes []route) {
	t.Helper()
	h = newHome(t)
	h.device(slices.Concat(simnet.Printer("Lobby", "lobby", "192.168.20.9"), simnet.Printer("Payroll", "payroll", "192.168.20.10"))...)
	h.router.Run("sh", "-c", "for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done")
	h.router.Plug("guest").Batch(`link set guest down
		link set guest name port up
		link add guest up type bridge mcast_snooping 0
		link set port master guest
		address add 192.168.30.1/24 dev guest
		address add 169.254.0.1/16 dev guest
		address add fe80::1/64 dev guest
		address add fd00:30::1/64 dev guest
		route add 10.77.0.0/24 via 192.168.30.50
		route add 192.168.1.77/32 dev guest`)
	guest = h.Host("guest").Plug("guest", "192.168.30.50/24", "169.254.0.50/16", "fe80::50/64", "fd00:30::50/64", "10.77.0.5/32", "192.168.1.77/32")
	guest.Via("192.168.30.1")
	return h, guest, []route{
		{guest, "192.168.30.50", "192.168.30.1", "53", "its own address"},
		{guest, "192.168.30.50", gateway, "53", "the router's address on lan"},
		{guest, "fe80::50%guest", "fe80::1%guest", "53", "IPv6 link-local"},
		{guest, "169.254.0.50", "169.254.0.1", "53", "IPv4 link-local"},
		{guest, "192.168.1.77", gateway, "53", "an address of lan"},
		{guest, "192.168.1.77", gateway, "54", "an address of lan, to a bound socket"},
		// A rule that names the IPv4 subnet says nothing of these.
		{guest, "10.77.0.5", "192.168.30.1", "53", "routed"},
		{guest, "fd00:30::50", "fd00:30::1", "53", "IPv6"},
	}
}

func (h *home) laptopRoutes() []route {
	return []route{{h.laptop, "192.168.1.50", gateway, "54", "lan"}, {h.laptop, "fd00:1::50", "fd00:1::1", "53", "lan by IPv6"}}
}

func (r route) dial(network, port string) (conn net.Conn, err error) {
	// Package net caches interfaces' names across namespaces, so zones go by number.
	var index string
	if _, zone, ok := strings.Cut(r.source, "%"); ok {
		index, _, _ = strings.Cut(r.host.Run("ip", "-o", "link", "show", zone), ":")
	}
	numbered := strings.NewReplacer("%guest", "%"+index).Replace
	dialer := net.Dialer{Timeout: 5 * time.Second}
	local := net.JoinHostPort(numbered(r.source), "0")
	if network == "udp" {
		dialer.LocalAddr, err = net.ResolveUDPAddr(network, local)
	} else {
		dialer.LocalAddr, err = net.ResolveTCPAddr(network, local)
	}
	if err != nil {
		return nil, err
	}
	err = r.host.Inside(func() (err error) {
		conn, err = dialer.Dial(network, net.JoinHostPort(numbered(r.server), port))
		return err
	})
	return conn, err
}

func printersIn(text string) string {
	names := slices.DeleteFunc(strings.Fields(seesAll), func(name string) bool { return !strings.Contains(text, name) })
	return strings.Join(names, " ")
}

// pushed returns the first PUSH for the list, or nothing if it is refused.
func (r route) pushed() string {
	conn, err := r.dial("tcp", "853")
	if err != nil {
		return ""
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(10 * time.Second))
	secure := tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
	question := make([]byte, 255)
	n, _ := dns.PackDomainName(list+".", question, 0, nil, false)
	subscribe := dso.TLV{Type: dso.TypeSubscribe, Data: append(question[:n], 0, byte(dns.TypePTR), 0, dns.ClassINET)}
	_, _ = secure.Write(dso.AppendFrame(nil, dso.Message{ID: 1, TLVs: []dso.TLV{subscribe}}.Bytes()))
	_, _ = dso.ReadFrame(secure) // the response
	push, _ := dso.ReadFrame(secure)
	return string(push)
}

func (r route) getsStatus() bool {
	dial := func(context.Context, string, string) (net.Conn, error) { return r.dial("tcp", "8053") }
	client := http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	request, _ := http.NewRequestWithContext(context.Background(), http.MethodGet, "http://localhost/api/v1/links", nil)
	response, err := client.Do(request)
	if err != nil {
		r.host.T.Fatalf("%s: %v", r.comment, err)
	}
	defer response.Body.Close()
	return response.StatusCode == http.StatusOK
}

func (r route) dig(options ...string) string {
	if !strings.Contains(r.source, "%") { // dig cannot bind to a zone
		options = append(options, "-b", r.source)
	}
	return dig(r.host, append(options, "-p", r.dnsPort, "@"+r.server, list, "PTR")...)
}

func (h *home) expectSeen(want string, routes []route) {
	h.Helper()
	for _, r := range routes {
		for way, text := range map[string]string{"UDP": r.dig(), "TCP": r.dig("+tcp"), "Push": r.pushed()} {
			if got := printersIn(text); got != want {
				h.Errorf("%s, by %s: sees %q, want %q", r.comment, way, got, want)
			}
		}
	}
}

func (h *home) awaitPrinters() {
	h.Helper()
	testnet.Eventually(h.T, "lan sees both printers", func() bool { return printersIn(h.laptopRoutes()[0].dig()) == seesAll })
}

// named returns the routes that a list of clients must cover.
func named(clients string, routes []route) []route {
	if clients == "guest" {
		return routes
	}
	return routes[:len(routes)-2]
}

func TestDenyCoversAllThatArrivesOnALink(t *testing.T) {
	t.Parallel()
	for _, clients := range []string{"guest", "192.168.30.0/24"} {
		t.Run(clients, func(t *testing.T) {
			h, _, routes := newGuestHome(t)
			startProxy(h.router, fmt.Sprintf("deny = [%q]\n", clients)+openListeners+iotLink)
			h.awaitPrinters()
			h.expectSeen(seesAll, h.laptopRoutes())
			h.expectSeen(seesNothing, named(clients, routes))
			for _, r := range append(h.laptopRoutes(), named(clients, routes)...) {
				if got := r.getsStatus(); got != (r.host == h.laptop) {
					t.Errorf("%s: gets the status page: %v", r.comment, got)
				}
			}
		})
	}
}

func TestARuleCoversAllThatArrivesOnALink(t *testing.T) {
	t.Parallel()
	for _, clients := range []string{"guest", "192.168.30.0/24"} {
		t.Run(clients, func(t *testing.T) {
			h, _, routes := newGuestHome(t)
			startProxy(h.router, openListeners+hidingPayrollFrom(clients))
			h.awaitPrinters()
			h.expectSeen(seesAll, h.laptopRoutes())
			h.expectSeen(seesLobby, named(clients, routes))
		})
	}
}

func TestAnotherAddressDoesNotWidenAMirror(t *testing.T) {
	t.Parallel()
	for _, address := range []string{"10.0.0.53/32", "10.0.0.53/24"} {
		t.Run(address, func(t *testing.T) {
			h, guest, _ := newGuestHome(t)
			testnet.Need(t, "avahi-browse")
			h.router.Batch("address add " + address + " dev guest")
			const mirror = "[[link]]\ninterface = \"guest\"\n[[link.mirror]]\nfrom = \"iot.home.arpa\"\nservices = [\"printers\"]\n"
			p := startProxy(h.router, openListeners+hidingPayrollFrom("192.168.30.0/24")+mirror)
			h.awaitPrinters()
			guest.Bus()
			guest.Avahi("use-ipv6=no")
			guest.Start("avahi-browse", "--parsable", "_ipp._tcp").Expect(";Lobby;")
			heard := guest.Run("avahi-browse", "--terminate", "--parsable", "_ipp._tcp") + p.get("/api/v1/mirrors")
			if got := printersIn(heard); got != seesLobby {
				t.Errorf("the guest link is shown %q", got)
			}
		})
	}
}

func TestAVagueClientSubnetGetsTheLeast(t *testing.T) {
	h, _, routes := newGuestHome(t)
	const resolvers = "allow = [\"0.0.0.0/0\", \"::/0\"]\ntrusted_resolvers = [\"192.168.1.0/24\"]\n"
	startProxy(h.router, resolvers+openListeners+iotLink+"[[link.rule]]\nclients = [\"192.168.1.0/24\"]\n")
	h.awaitPrinters()
	for option, want := range map[string]string{
		"+edns": seesAll, "+subnet=192.168.1.9/32": seesAll, "+subnet=10.0.0.0/8": seesNothing,
		"+subnet=0.0.0.0/0": seesNothing, "+subnet=::/0": seesNothing, "+subnet=0": seesNothing,
		"+ednsopt=8:00030800c0": seesNothing, "+ednsopt=8:0001": seesNothing,
	} {
		for _, transport := range []string{"+notcp", "+tcp"} {
			if got := printersIn(h.laptopRoutes()[0].dig(option, transport)); got != want {
				t.Errorf("%s %s: sees %q, want %q", option, transport, got, want)
			}
		}
	}
	// A guest with a resolver's address is no resolver, so its option is not echoed.
	astray := routes[4]
	out := astray.host.Run("dig", "+subnet=192.168.1.9/32", "-b", astray.source, "@"+astray.server, list, "PTR")
	if strings.Contains(out, "CLIENT-SUBNET") {
		t.Errorf("a guest was trusted:\n%s", out)
	}
}

func TestTheStatusPageIsNoWayAroundAShare(t *testing.T) {
	h, _, routes := newGuestHome(t)
	startProxy(h.router, openListeners+"[[share]]\nfrom = 'iot'\nto = 'lan'\n[[share]]\nfrom = 'iot'\nto = 'guest'\nservices = ['printers']\n")
	for _, r := range append(h.laptopRoutes(), routes...) {
		if got := r.getsStatus(); got != (r.host == h.laptop) {
			t.Errorf("%s: gets the status page: %v", r.comment, got)
		}
	}
}
