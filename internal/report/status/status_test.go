package status

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/system/arrival"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

const iotLink = "[[link]]\ninterface = 'iot'\n"

// A router has a handler for iot.home.arpa, and a simulated network behind it.
type router struct {
	*testing.T
	handler *Handler
	bridge  *bridge.Bridge
	device  *simnet.Device
}

func newRouter(t *testing.T, text string, records ...wire.Record) router {
	t.Helper()
	cfg, err := config.Parse("test", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	const ethernet = net.FlagUp | net.FlagRunning | net.FlagMulticast
	iface := func(index int, name string, flags net.Flags, addr string) ifwatch.Interface {
		return ifwatch.Interface{Interface: net.Interface{Index: index, Name: name, Flags: flags}, Addrs: []netip.Prefix{netip.MustParsePrefix(addr)}}
	}
	p := plan.Make(cfg, []ifwatch.Interface{
		iface(1, "lan", ethernet, "192.168.1.1/24"), iface(2, "iot", ethernet, "192.168.20.1/24"),
		iface(3, "guest", ethernet, "192.168.30.1/24"), iface(4, "wg0", net.FlagPointToPoint, "100.64.0.1/32"),
	})
	network := simnet.NewNetwork(t)
	simulated, link := network.Zone("iot.home.arpa")
	p.Bridge.Zones[0].Source = simulated.Source
	r := router{t, New(nil), bridge.New(p.Bridge), network.Device(simnet.Quirks{}, records...)}
	cached := func() (lists []wire.Name) {
		for _, local := range link.Lists() {
			list, _ := local.Rebase(dnssd.Local, simulated.Domain)
			lists = append(lists, list)
		}
		return lists
	}
	r.handler.Configure(Options{Zones: p.Bridge.Zones[:1], Gate: p.Gate, Plan: p, Config: cfg, InUse: r.bridge.InUse, Cached: cached})
	t.Cleanup(r.bridge.Close)
	t.Cleanup(r.handler.Close)
	return r
}

func (r router) services() (services []Service) {
	r.Helper()
	time.Sleep(3 * time.Second)
	response := httptest.NewRecorder()
	r.handler.ForOperator().ServeHTTP(response, httptest.NewRequestWithContext(r.Context(), http.MethodGet, "/api/v1/services", nil))
	if err := json.Unmarshal(response.Body.Bytes(), &services); err != nil {
		r.Fatal(err)
	}
	return services
}

func TestAServiceIsListedThoughItsTypeIsNot(t *testing.T) {
	const instance = "Shy._shy._tcp"
	resolvable := simnet.Records(instance+".local. 120 SRV 0 0 80 shy.local.", instance+`.local. 120 TXT ""`, "shy.local. 120 A 192.168.20.9")
	for name, test := range map[string]struct {
		config, list string
		ask          string
		rrtype       uint16
		announces    bool
	}{
		"shared":    {config: "[[share]]\nfrom = 'iot'\nto = 'lan'\nservices = ['_shy._tcp']", list: "_shy._tcp"},
		"denied":    {config: iotLink + "[[link.rule]]\ndeny_services = ['_shy._tcp']", list: "_shy._tcp"},
		"mirrored":  {config: iotLink + "[[link]]\ninterface = 'lan'\n[[link.mirror]]\nfrom = 'iot'\nservices = ['_shy._tcp']", list: "_shy._tcp"},
		"announced": {config: iotLink, list: "_shy._tcp", announces: true},
		"browsed":   {config: iotLink, list: "_shy._tcp", ask: "_shy._tcp", rrtype: dns.TypePTR},
		"subtype":   {config: iotLink, list: "_a._sub._shy._tcp", ask: "_a._sub._shy._tcp", rrtype: dns.TypePTR},
		"resolved":  {config: iotLink, list: "_other._tcp", ask: instance, rrtype: dns.TypeSRV},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newRouter(t, test.config, append(simnet.Records(test.list+".local. 120 PTR "+instance+".local."), resolvable...)...)
				if test.announces {
					r.device.Announce()
				}
				if test.ask != "" {
					q := wire.Question{Name: wire.MustName(test.ask + ".iot.home.arpa"), Type: test.rrtype}
					cancel, err := r.bridge.Subscribe(q, lookup.Client{}, func(*lookup.Update) {})
					if err != nil {
						t.Fatal(err)
					}
					defer cancel()
				}
				if got := r.services(); len(got) != 1 || got[0].Instance != "Shy" || got[0].Port != 80 {
					t.Errorf("got %+v", got)
				}
				r.device.Goodbye()
				if got := r.services(); len(got) != 0 {
					t.Errorf("after the goodbye: %+v", got)
				}
			})
		})
	}
}

func TestWhoSeesAPrinter(t *testing.T) {
	share := func(to, services string) string {
		return fmt.Sprintf("[[share]]\nfrom = 'iot'\nto = '%s'\nservices = ['%s']\n", to, services)
	}
	rule := func(clients, services string) string {
		return fmt.Sprintf("[[link.rule]]\nclients = ['%s']\nservices = ['%s']\n", clients, services)
	}
	for _, test := range []struct{ config, seenBy, hiddenFrom string }{
		{iotLink, "everyone", ""},
		{share("lan,wg0", "all") + share("guest", "cast"), "lan, wg0", "guest, as no share or rule includes it; all other networks"},
		{share("lan", "cast"), "", "lan, as no share or rule includes it; all other networks"},
		{iotLink + rule("guest", "printers") + "[[link.rule]]", "everyone", ""},
		{iotLink + rule("192.168.30.0/24", "cast") + "[[link.rule]]", "everyone else", "192.168.30.0/24, by rule 1"},
		{iotLink + rule("192.168.1.0", "cast") + rule("lan", "all"), "lan", "192.168.1.0/32, by rule 1; clients that no rule matches"},
		{iotLink + rule("private", "cast") + share("lan", "printers"), "lan", "private, by rule 1"},
		{"deny = ['guest']\n" + share("lan,guest", "all"), "lan", "all other networks"},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := newRouter(t, test.config, simnet.Printer("Office", "printer", "192.168.20.9")...).services()[0]
			if strings.Join(s.SeenBy, ", ") != test.seenBy || strings.Join(s.HiddenFrom, "; ") != test.hiddenFrom || (s.Hidden != "") != (test.seenBy == "") {
				t.Errorf("%s\nseen by %q, hidden from %q, hidden %q", test.config, s.SeenBy, s.HiddenFrom, s.Hidden)
			}
		})
	}
}

func TestTheAPIIsOnlyForThoseWithWhomEverythingIsShared(t *testing.T) {
	share := func(from, services string) string {
		return fmt.Sprintf("[[share]]\nfrom = '%s'\nto = 'lan'\nservices = ['%s']\n", from, services)
	}
	onLAN := arrival.Addr{Origin: arrival.Origin{Remote: netip.MustParseAddr("192.168.1.50"), Local: netip.MustParseAddr("192.168.1.1"), Index: 1}}
	for _, test := range []struct {
		iot, guest string
		want       int
	}{
		{"all", "all", http.StatusOK},
		{"printers", "all", http.StatusForbidden},
		{"all", "printers", http.StatusForbidden},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := newRouter(t, share("iot", test.iot)+share("guest", test.guest))
			options := *r.handler.access.Load()
			options.Zones = options.Plan.Bridge.Zones
			r.handler.Configure(options)
			ctx, response := context.WithValue(t.Context(), http.LocalAddrContextKey, onLAN), httptest.NewRecorder()
			r.handler.ServeHTTP(response, httptest.NewRequestWithContext(ctx, http.MethodGet, "http://192.168.1.1/api/v1/events", nil))
			if response.Code != test.want {
				t.Errorf("%+v: %d %s", test, response.Code, response.Body)
			}
		})
	}
}

func TestDevicesHaveTheirFriendlyNames(t *testing.T) {
	service := func(host, instance, serviceType string, port uint16, txt ...string) Service {
		return Service{Summary: catalog.Summary{Host: host, Instance: instance, Type: serviceType, Port: port, TXT: txt}}
	}
	var got []string
	for _, d := range devicesOf([]Service{
		service("a.z", "Group-1", "_googlecast._tcp", 32000, "fn=Whole house"), service("a.z", "Mini-5f1c", "_googlecast._tcp", 8009, "FN=Kitchen"),
		service("b.z", "Acme [01]", "_ipp._tcp", 631, "ty=Acme 400"), service("B.z", "Acme [01]", "_uscan._tcp", 80, "ty=400 series"),
		service("cups.z", "One", "_ipp._tcp", 631, "ty=Acme 400"), service("cups.z", "Two", "_ipp._tcp", 631, "ty=Acme 500"),
		service("d.z", "0A1B2C@Study", "_raop._tcp", 7000, "fn="),
		service("", "X", "_http._tcp", 0), service("", "Y", "_http._tcp", 0),
	}) {
		got = append(got, fmt.Sprint(d.Name, " ", len(d.Services)))
	}
	if want := []string{"Acme 400 2", "cups 2", "Kitchen 2", "Study 1", "X 1", "Y 1"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
