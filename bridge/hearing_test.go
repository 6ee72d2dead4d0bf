package bridge_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/internal/source/declared"
	"github.com/sdproxy/sdproxy/internal/source/remote"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

func TestOneLostQueryShowsNoDeniedDevice(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(castOf(1, "Den")...)
		w.filter(bridge.Rule{DenyDevices: []string{"Bedroom*"}})
		speaker := w.subscribe(speakers)
		w.pass(time.Hour)
		tv := w.device(slices.Concat(speakerOf(2, "Speaker"), castOf(2, "Bedroom TV"))...)
		tv.Announce(speakerOf(2, "Speaker")...)
		w.pass(10 * ms)
		w.network.SetLoss(1, 1)
		w.pass(500 * ms)
		w.network.SetLoss(0, 1)
		w.pass(time.Minute)
		speaker.saw(0)
		w.expectShownWithoutRules(speaker)
	})
}

func TestADeniedAddressCountsBeforeAndAfterItsRecord(t *testing.T) {
	simulate(t, func(w *world) {
		w.filter(bridge.Rule{DenyDevices: []string{"10.0.0.2"}})
		speaker := w.subscribe(speakers)
		ipv4, others := simnet.Record("tv2.local. 120 A 10.0.0.2"), simnet.Service("Speaker", "_raop._tcp", "tv2", "2001:db8::2")
		tv := w.device(others...)
		w.pass(5 * second) // DHCP is slower than SLAAC
		tv.Set(append(others, ipv4)...)
		tv.Announce()
		w.pass(time.Minute)
		speaker.saw(0)
		tv.Goodbye(ipv4)
		w.pass(time.Minute)
		speaker.saw(0)

		tv.Set(append(others, simnet.Record("tv2.local. 120 A 10.0.0.3"))...)
		tv.Announce()
		w.pass(5 * second)
		speaker.saw(1)
	})
}

func TestANameOutlastsItsServiceButNotARenaming(t *testing.T) {
	simulate(t, func(w *world) {
		group := simnet.Service("Group", "_googlecast._tcp", "tv2", "10.0.0.2")
		group[1] = simnet.Record("Group._googlecast._tcp.local. 120 SRV 0 0 32000 tv2.local.")
		own := simnet.Service("Bedroom", "_googlecast._tcp", "tv2", "10.0.0.2")
		tv := w.device(slices.Concat(own, group)...)
		w.filter(bridge.Rule{DenyDevices: []string{"Bedroom"}})
		cast := w.subscribe(casts)
		w.pass(time.Minute)
		tv.Goodbye(own[:3]...)
		w.pass(time.Minute)
		cast.saw(0)

		tv.Set(slices.Concat(own, group)...)
		tv.Announce()
		w.pass(time.Minute)
		tv.Set(slices.Concat(simnet.Service("Den", "_googlecast._tcp", "tv2", "10.0.0.2"), group)...)
		tv.Announce()
		w.pass(5 * time.Minute)
		cast.saw(2)
	})
}

func TestAnAllowedDeviceStaysWhateverItsQuirks(t *testing.T) {
	all := []simnet.Quirks{{NoAdditionals: true}, {NoAddressAnswers: true}, {OnlyPTRAnswers: true}, {Picky: true}, {FlushesPTRs: true}}
	for _, rule := range []bridge.Rule{{Devices: []string{"Den"}}, {DenyDevices: []string{"Attic", "10.0.0.99", "02:00:00:00:00:99"}}} {
		for _, quirks := range all {
			t.Run(fmt.Sprintf("%v %+v", rule.Devices, quirks), func(t *testing.T) {
				simulate(t, func(w *world) {
					w.network.Device(quirks, slices.Delete(castOf(1, "Den"), 3, 4)...) // it lists no types
					w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.HostDomain = wire.MustName("hosts.example") })
					w.filter(rule)
					cast := w.subscribe(casts)
					w.pass(2 * time.Hour)
					cast.saw(1)
					w.dig("tv1.hosts.example A").is("tv1.hosts.example. 10 A 10.0.0.1")
				})
			})
		}
	}
}

func TestAFirstQueryOutwaitsTheHearing(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(castOf(1, "Den")...)
		w.device(simnet.Record("nas.local. 120 A 10.0.0.3"))
		w.filter(bridge.Rule{DenyDevices: []string{"Bedroom*"}})
		w.pass(time.Hour)
		w.dig("nas.iot.example A").is("nas.iot.example. 10 A 10.0.0.3")
	})
}

func TestNoKindOfQuestionReachesADeniedDevice(t *testing.T) {
	for _, pattern := range []string{"Bedroom TV", "Attic"} {
		simulate(t, func(w *world) {
			w.device(append(slices.Concat(castOf(2, "Bedroom TV"), speakerOf(2, "Speaker")), simnet.Records(
				"_hd._sub._googlecast._tcp.local. 4500 PTR Cast-2._googlecast._tcp.local.",
				"2.0.0.10.in-addr.arpa. 120 PTR tv2.local.",
				"screen.local. 120 CNAME tv2.local.",
				`tv2.local. 120 HINFO "ARM" "Linux"`,
				`Cast-2._device-info._tcp.local. 4500 TXT "model=TV"`,
			)...)...)
			w.configure(func(c *bridge.Config, z *bridge.Zone) {
				c.Merges = []bridge.Merge{{Domain: wire.MustName("all.example"), From: []wire.Name{z.Domain}}}
				z.DropTXTKeys = []string{"fn"}
			})
			w.filter(bridge.Rule{DenyDevices: []string{pattern}})
			for _, q := range []string{
				"_hd._sub._googlecast._tcp.iot.example PTR", "_services._dns-sd._udp.iot.example PTR", "_raop._tcp.all.example PTR",
				"2.0.0.10.in-addr.arpa PTR", "screen.iot.example A", "screen.iot.example CNAME", "tv2.iot.example HINFO",
				"tv2.iot.example ANY", "Cast-2._googlecast._tcp.iot.example ANY", "Cast-2._device-info._tcp.iot.example TXT",
			} {
				s := w.subscribe(q)
				w.pass(15 * second)
				answers := w.dig(q).Answer
				if pattern == "Attic" && (len(answers) == 0 || len(s.lines()) == 0) {
					t.Errorf("%s: an allowed device gives %v, and pushes %q", q, answers, s.lines())
				}
				if pattern != "Attic" && len(answers)+s.changes > 0 {
					t.Errorf("%s: a denied device gives %v, and pushes %d changes", q, answers, s.changes)
				}
				s.cancel()
			}
		})
	}
}

func TestADeclaredServiceIsADevice(t *testing.T) {
	simulate(t, func(w *world) {
		entries := declared.New(declared.NewPool(), nil)
		w.Cleanup(entries.Close)
		entries.Configure([]declared.Entry{
			{Service: &declared.Service{Name: "Wiki", Type: "_http._tcp", Host: wire.MustName("wiki.example.com"), Port: 80}},
			{Service: &declared.Service{Name: "NAS", Type: "_http._tcp", Host: wire.MustName("nas.local"), Addresses: []netip.Addr{netip.MustParseAddr("10.9.0.1")}, Port: 80}},
			{Service: &declared.Service{Name: "Payroll", Type: "_http._tcp", Host: wire.MustName("hr.example.com"), Port: 80}},
		}, second)
		w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Source, z.Sources = nil, []source.Source{entries} })
		w.filter(bridge.Rule{DenyDevices: []string{"Payroll", "02:00:00:00:00:02"}})
		sites := w.subscribe("_http._tcp.iot.example PTR")
		w.pass(5 * second)
		sites.saw(2)
		w.pass(time.Hour)
		sites.saw(2)
	})
}

func TestAHubFiltersARemotesDevices(t *testing.T) {
	simulate(t, func(w *world) {
		upstream := simnet.NewProxy(w, w.config.Zones[0])
		options := pushclient.Options{Server: simnet.ServerName + ":853", TLS: upstream.Trust, Dial: upstream.Listener.Dial}
		far, err := remote.New(options, func(error) {})
		if err != nil {
			w.Fatal(err)
		}
		w.Cleanup(far.Close)
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Source, z.Sources, z.Remote = nil, []source.Source{far}, true
		})
		w.filter(bridge.Rule{DenyDevices: []string{"Bedroom*", "10.0.0.3"}})
		speaker := w.subscribe(speakers)
		w.pass(time.Minute)
		var tvs []*simnet.Device
		for n, name := range []string{"Den", "Bedroom TV", "Attic"} {
			tvs = append(tvs, w.device(slices.Concat(castOf(n+1, name), speakerOf(n+1, "Speaker"))...))
			tvs[n].Announce(speakerOf(n+1, "Speaker")...)
		}
		w.pass(10 * time.Minute)
		speaker.saw(1)
		tvs[1].Goodbye()
		tvs[2].Unplug()
		w.pass(10 * time.Minute)
		speaker.saw(1)
	})
}
