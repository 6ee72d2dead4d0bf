package remote_test

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// A site has a domain for each VLAN, below that of its merge.
type site struct {
	*testing.T
	upstream
	hostDomain string
}

func newSite(t *testing.T, hostDomain string) *site {
	s := &site{T: t, hostDomain: hostDomain}
	s.Store(simnet.NewProxy(t))
	s.Load().Config.Merges = []bridge.Merge{{Domain: wire.MustName("east.example")}}
	return s
}

// addVLAN returns the one device on it.
func (s *site) addVLAN(name string, records ...wire.Record) *simnet.Device {
	network, p := simnet.NewNetwork(s), s.Load()
	device := network.Device(simnet.Quirks{}, records...)
	zone, _ := network.Zone(name + ".east.example")
	zone.HostDomain = wire.MustName(name + "." + s.hostDomain)
	merge := p.Config.Merges[0]
	merge.From = append(slices.Clip(merge.From), zone.Domain)
	p.Config.Zones, p.Config.Merges = append(slices.Clip(p.Config.Zones), zone), []bridge.Merge{merge}
	p.Bridge.Configure(p.Config)
	return device
}

func (s *site) hub(rules ...bridge.Rule) *simnet.Proxy {
	zone := remoteZone(s.T, "east.example", &s.upstream)
	zone.HostDomain = wire.MustName(s.hostDomain)
	for _, rule := range rules {
		rule.Clients = []netip.Prefix{anyone.Subnet}
		zone.Rules = append(zone.Rules, rule)
	}
	return simnet.NewProxy(s, zone)
}

// expectAnswers asks each question by a query and by a subscription.
func expectAnswers(t *testing.T, hub *simnet.Proxy, want int, questions map[string]uint16) {
	t.Helper()
	for name, rrtype := range questions {
		if got, _, err := answers(t, hub, name, rrtype); got != want || err != nil {
			t.Errorf("a query for %s got %d answers, %v; want %d", name, got, err, want)
		}
		pushed, cancel := subscribe(t, hub, anyone, name, rrtype)
		pass(5 * second)
		if got := int(pushed.Load()); got != want {
			t.Errorf("a subscription to %s got %d records, want %d", name, got, want)
		}
		cancel()
	}
}

func aboutPrinter(instance, host, vlan string) map[string]uint16 {
	domain := "." + vlan + ".east.example"
	return map[string]uint16{
		"_services._dns-sd._udp" + domain: dns.TypePTR,
		"_ipp._tcp" + domain:              dns.TypePTR,
		instance + "._ipp._tcp" + domain:  dns.TypeSRV,
		host + domain:                     dns.TypeA,
	}
}

func TestOneRemoteCoversASitesVLANs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		east := newSite(t, "east.example")
		east.addVLAN("iot", simnet.Printer("P", "p", "10.0.0.9")...)
		hub := east.hub()
		expectAnswers(t, hub, 1, aboutPrinter("P", "p", "iot"))

		all, early := browse(t, hub, "east.example"), browse(t, hub, "lab.east.example")
		pass(5 * second)
		all.saw(t, "+P")
		late := east.addVLAN("lab", simnet.Printer("Q", "q", "10.0.1.9")...)
		pass(5 * second)
		all.saw(t, "+Q")
		early.saw(t, "+Q")
		expectAnswers(t, hub, 1, aboutPrinter("Q", "q", "lab"))

		late.Unplug()
		if err := hub.Bridge.Reconfirm(simnet.Record("_ipp._tcp.lab.east.example. 0 PTR Q._ipp._tcp.lab.east.example."), anyone); err != nil {
			t.Fatal(err)
		}
		pass(15 * second)
		all.saw(t, "-Q")
		early.saw(t, "-Q")
	})
}

func TestARemotesRulesHoldOnASitesVLANs(t *testing.T) {
	for title, rule := range map[string]bridge.Rule{
		"instances":      {Services: []string{"_ipp._tcp"}, Instances: []string{"Lobby"}},
		"deny_instances": {DenyInstances: []string{"Payroll"}},
		"devices":        {Devices: []string{"front"}},
		"deny a host":    {DenyDevices: []string{"back.local"}},
		"deny a name":    {DenyDevices: []string{"Payroll"}},
		"deny a VLAN":    {DenyDevices: []string{"*.lab"}},
		"deny a subnet":  {DenyDevices: []string{"10.0.1.0/24"}},
	} {
		t.Run(title, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				east := newSite(t, "east.example")
				east.addVLAN("iot", simnet.Printer("Lobby", "front", "10.0.0.9")...)
				east.addVLAN("lab", simnet.Printer("Payroll", "back", "10.0.1.9")...)
				hub := east.hub(rule)
				all := browse(t, hub, "east.example")
				pass(10 * second)
				all.saw(t, "+Lobby")
				expectAnswers(t, hub, 1, aboutPrinter("Lobby", "front", "iot"))
				expectAnswers(t, hub, 0, aboutPrinter("Payroll", "back", "lab"))
			})
		})
	}
}

func TestARuleNamesAHostOnASitesVLAN(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		east := newSite(t, "east.example")
		east.addVLAN("iot", simnet.Records("nas.local. 120 A 10.0.0.7", "cam.local. 120 A 10.0.0.8")...)
		hub := east.hub(bridge.Rule{Hosts: []string{"nas"}})
		expectAnswers(t, hub, 1, map[string]uint16{"nas.iot.east.example": dns.TypeA})
		expectAnswers(t, hub, 0, map[string]uint16{"cam.iot.east.example": dns.TypeA})
	})
}

func TestDeviceInfoStaysWithItsVLAN(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		east := newSite(t, "east.example")
		east.addVLAN("iot", simnet.Printer("Mac", "front", "10.0.0.9")...)
		east.addVLAN("lab", simnet.Records(`Mac._device-info._tcp.local. 4500 TXT "model=Secret"`)...)
		hub := east.hub(bridge.Rule{Devices: []string{"10.0.0.9"}})
		pass(10 * second)
		expectAnswers(t, hub, 0, map[string]uint16{"Mac._device-info._tcp.lab.east.example": dns.TypeTXT})
	})
}

func TestASitesMergeIsMirrored(t *testing.T) {
	for _, hostDomain := range []string{"east.example", "hosts.example"} {
		t.Run(hostDomain, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { mirrorSite(newSite(t, hostDomain)) })
		})
	}
}

func mirrorSite(east *site) {
	east.addVLAN("iot", simnet.Printer("P", "host", "10.0.0.9")...)
	hub, lan, domain := east.hub(), simnet.NewNetwork(east), wire.MustName("east.example")
	config := mirror.Config{
		Client: anyone, Zones: []mirror.Zone{{Domain: domain, HostDomain: wire.MustName(east.hostDomain), IsRemote: true}},
		Feeds: []mirror.Feed{{From: domain, Types: []string{"_ipp._tcp"}, Hosts: []string{"nas"}}},
	}
	m := mirror.Start(lan.Link(mdns.Limits{}), hub.Bridge, config)
	defer m.Stop(context.Background())

	heard := map[string]bool{}
	expect := func(want ...string) {
		east.Helper()
		pass(20 * second)
		for _, sent := range lan.Responses() {
			for _, rr := range sent.Msg.Answer {
				r, _ := wire.FromRR(rr)
				text := strings.ReplaceAll(r.Name.String()+" "+r.DataText(), `\`, "")
				if r.TTL == 0 {
					delete(heard, text)
				} else if r.Type == dns.TypeSRV || r.Type == dns.TypeA {
					heard[text] = true
				}
			}
		}
		if got := slices.Sorted(maps.Keys(heard)); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
			east.Errorf("the link has %q, want %q", got, want)
		}
	}
	first := []string{"P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9"}
	expect(first...)

	// The question comes before the VLAN that answers it.
	query, _ := new(dns.Msg).SetQuestion("nas.local.", dns.TypeA).Pack()
	lan.Inject(mdns.Packet{Data: query, From: netip.MustParseAddrPort("10.255.9.9:5353"), OnLink: true})
	pass(second)
	other := simnet.Printer("P", "host", "10.0.1.9")
	other[2] = simnet.Record(`P._ipp._tcp.local. 4500 TXT "rp=other"`)
	late := east.addVLAN("lab", append(other, simnet.Record("nas.local. 120 A 10.0.1.7"))...)
	both := append(slices.Clone(first), "P (lab)._ipp._tcp.local. 0 0 631 host-lab.local.", "host-lab.local. 10.0.1.9", "nas.local. 10.0.1.7")
	expect(both...)

	config.Waiting = 100
	m.Update(config)
	expect(both...)
	late.Goodbye()
	expect(first...)

	config.Feeds = []mirror.Feed{{From: domain, Types: []string{"_ipp._tcp"}, Suffix: "east"}}
	m.Update(config)
	expect("P (east)._ipp._tcp.local. 0 0 631 host-east.local.", "host-east.local. 10.0.0.9")
}
