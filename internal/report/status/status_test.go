package status

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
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
	simulated, _ := network.Zone("iot.home.arpa")
	p.Bridge.Zones[0].Source = simulated.Source
	served := p.Bridge
	served.Zones, served.Survey.Types = served.Zones[:1], p.FedTypes()
	r := router{t, New(fixedState{Absent: giving([]string{"nosuch0"})}), bridge.New(served), network.Device(simnet.Quirks{}, records...)}
	r.handler.Configure(Options{Zones: p.Bridge.Zones[:1], Gate: p.Gate, Plan: p, Config: cfg, Bridge: r.bridge})
	t.Cleanup(r.bridge.Close)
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
	const rest = "everyone else, as no share or rule includes it"
	for _, test := range []struct{ config, seenBy, hiddenFrom string }{
		{iotLink, "everyone", ""},
		{share("lan,wg0", "all") + share("guest", "cast"), "lan, wg0", "guest, as the share lists other services; " + rest},
		{share("lan", "cast"), "", "lan, as the share lists other services; " + rest},
		{iotLink + rule("guest", "printers") + "[[link.rule]]", "everyone", ""},
		{iotLink + rule("192.168.30.0/24", "cast") + "[[link.rule]]", "everyone else", "192.168.30.0/24, as rule 1 lists other services"},
		{iotLink + rule("192.168.1.0", "cast") + rule("lan", "all"), "lan", "192.168.1.0/32, as rule 1 lists other services; " + rest},
		{iotLink + rule("private", "cast") + share("lan", "printers"), "lan", "private, as rule 1 lists other services"},
		{"deny = ['guest']\n" + share("lan,guest", "all"), "lan", rest},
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
