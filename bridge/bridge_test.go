package bridge_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	browse = "_ipp._tcp.iot.example PTR"
	listed = "_ipp._tcp.iot.example. 10 PTR P._ipp._tcp.iot.example."
	pushed = "_ipp._tcp.iot.example. 4500 PTR P._ipp._tcp.iot.example."
)

func printer() []wire.Record { return simnet.Printer("P", "host", "10.0.0.9") }

func ExampleBridge_Subscribe() {
	link := mdns.NewLink(mdns.Limits{})
	b := bridge.New(bridge.Config{
		Self:  bridge.Server{Name: wire.MustName("proxy.example"), PushPort: 853},
		Zones: []bridge.Zone{{Domain: wire.MustName("iot.example"), Source: bridge.LinkSource(link, reconfirm.New(link, reconfirm.Options{}))}},
	})
	q := wire.Question{Name: wire.MustName("_dns-push-tls._tcp.iot.example"), Type: dns.TypeSRV}
	cancel, _ := b.Subscribe(q, lookup.Client{}, func(u *lookup.Update) { fmt.Println(u.Changes[0].Record) })
	cancel()
	// Output: _dns-push-tls._tcp.iot.example. 10 SRV 0 0 853 proxy.example.
}

func TestAdministrativeNamesAreAnsweredAtOnce(t *testing.T) {
	simulate(t, func(w *world) {
		w.dig("iot.example SOA").is("iot.example. 10 SOA proxy.example. hostmaster.proxy.example. 0 7200 3600 86400 10").within(0)
		w.dig("iot.example NS").is("iot.example. 10 NS proxy.example.").adds("proxy.example. 10 A 192.168.1.1").within(0)
		w.dig("_dns-push-tls._tcp.iot.example SRV").is("_dns-push-tls._tcp.iot.example. 10 SRV 0 0 853 proxy.example.").within(0)
		w.dig("proxy.example A").is("proxy.example. 10 A 192.168.1.1").within(0)
		for _, q := range []string{
			"proxy.example AAAA", "iot.example A", "iot.example DS", "host.iot.example SOA", "host.iot.example NS", "host.iot.example DS",
			"_dns-llq._udp.iot.example SRV", "_dns-llq-tls._tcp.iot.example ANY", "_dns-update._udp.iot.example SRV", "_dns-update-tls._tcp.iot.example SRV",
			"r._dns-sd._udp.iot.example PTR", "dr._dns-sd._udp.iot.example PTR", "host.iot.example NSEC3",
			// By their shape:
			"_tcp.iot.example A", "_ipp._tcp.iot.example A", "_ipp._tcp.iot.example SRV", "P._ipp._tcp.iot.example A", "P._ipp._tcp.iot.example PTR",
			"_sub._ipp._tcp.iot.example PTR", "_universal._sub._ipp._tcp.iot.example A", "_dns-sd._udp.iot.example PTR", "_.iot.example A",
			"_._tcp.iot.example A", "9.0.0.10.in-addr.arpa A", "x.0.0.10.in-addr.arpa PTR",
		} {
			w.dig(q).is().within(0)
		}
		w.pass(time.Minute)
		if len(w.network.Queries()) > 0 {
			w.Error("the link was asked")
		}
	})
}

func TestTheProxysOwnAddresses(t *testing.T) {
	simulate(t, func(w *world) {
		w.dig("proxy.example A").is("proxy.example. 10 A 192.168.1.1")
		w.client.Local = netip.MustParseAddr("127.0.0.1")
		w.dig("proxy.example A").is("proxy.example. 10 A 127.0.0.1")
		w.dig("_dns-push-tls._tcp.iot.example SRV").adds() // a local resolver would pass it on
		w.configure(func(c *bridge.Config, _ *bridge.Zone) {
			c.Self.Addresses = []netip.Addr{netip.MustParseAddr("fd00::1")}
		})
		w.dig("proxy.example A").is()
		w.dig("proxy.example AAAA").is("proxy.example. 10 AAAA fd00::1")
	})
}

func TestOtherNamesAreNotServed(t *testing.T) {
	simulate(t, func(w *world) {
		for _, text := range []string{"example SOA", "other.example A", "host.local A", ". NS", "9.1.0.10.in-addr.arpa PTR"} {
			_, err := w.bridge.Resolve(w.Context(), question(text), w.client)
			_, subscribeErr := w.bridge.Subscribe(question(text), w.client, nil)
			if !errors.Is(err, lookup.ErrNotAuthoritative) || !errors.Is(subscribeErr, lookup.ErrNotAuthoritative) {
				w.Errorf("%s: %v, %v", text, err, subscribeErr)
			}
		}
	})
}

func TestTranslation(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Domain, z.HostDomain, z.DropTXTKeys = wire.MustName("Café 1.example"), wire.MustName("cafe.example"), []string{"PDL"}
		})
		const rich = `Caf\195\169\0321.example.`
		w.device(simnet.Records(
			"_ipp._tcp.local. 4500 PTR P._ipp._tcp.local.",
			"_universal._sub._ipp._tcp.local. 4500 PTR P._ipp._tcp.local.",
			"_services._dns-sd._udp.local. 4500 PTR _ipp._tcp.local.",
			"P._ipp._tcp.local. 120 SRV 0 0 631 Host.local.",
			`P._ipp._tcp.local. 4500 TXT "adminurl=https://Host.local.:443/x.local" "pdl=a" "note=see host.local" "u=http://example.com/"`,
			"Host.local. 7 A 10.0.0.9", "alias.local. 120 CNAME Host.local.", "9.0.0.10.in-addr.arpa. 120 PTR Host.local.",
			"Far._http._tcp.local. 120 SRV 0 0 80 www.example.com.",
		)...)
		srv, a := "P._ipp._tcp."+rich+" 10 SRV 0 0 631 Host.cafe.example.", "Host.cafe.example. 7 A 10.0.0.9"
		txt := "P._ipp._tcp." + rich + ` 10 TXT "adminurl=https://Host.cafe.example.:443/x.local" "note=see host.local" "u=http://example.com/"`
		w.dig("_ipp._tcp."+rich+" PTR").is("_ipp._tcp."+rich+" 10 PTR P._ipp._tcp."+rich).adds(srv, txt, a)
		w.dig("_universal._sub._ipp._tcp." + rich + " PTR").is("_universal._sub._ipp._tcp." + rich + " 10 PTR P._ipp._tcp." + rich)
		w.dig("_services._dns-sd._udp." + rich + " PTR").is("_services._dns-sd._udp." + rich + " 10 PTR _ipp._tcp." + rich)
		w.dig("P._ipp._tcp." + rich + " SRV").is(srv).adds(a).within(0)
		w.dig("P._ipp._tcp."+rich+" ANY").is(srv, txt)
		w.dig("Host.cafe.example A").is(a).within(0)
		w.dig("alias.cafe.example A").is("alias.cafe.example. 10 CNAME Host.cafe.example.", a).within(300 * ms)
		w.dig("9.0.0.10.in-addr.arpa PTR").is("9.0.0.10.in-addr.arpa. 10 PTR Host.cafe.example.")
		w.dig("Far._http._tcp." + rich + " SRV").is("Far._http._tcp." + rich + " 10 SRV 0 0 80 www.example.com.")
		w.dig("_ipp._tcp.cafe.example PTR").is("_ipp._tcp.cafe.example. 10 PTR P._ipp._tcp.cafe.example.")
	})
}

func TestTheQuestionsCaseIsEchoedAndNoOther(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(printer()...)
		w.dig("_IPP._tCp.IoT.example PTR").is("_IPP._tCp.IoT.example. 10 PTR P._ipp._tcp.iot.example.")
		w.dig("_ipp._TCP.iot.EXAMPLE PTR").is("_ipp._TCP.iot.EXAMPLE. 10 PTR P._ipp._tcp.iot.example.").within(0)
	})
}

func TestAColdBrowseIsComplete(t *testing.T) {
	simulate(t, func(w *world) {
		var want []string
		for i, delay := range []time.Duration{20 * ms, 50 * ms, 90 * ms, 120 * ms} {
			device := w.network.Device(simnet.Quirks{Delay: delay}, simnet.Printer(fmt.Sprint("P", i), fmt.Sprint("h", i), fmt.Sprint("10.0.0.", i+1))...)
			want = append(want, fmt.Sprintf("_ipp._tcp.iot.example. 10 PTR P%d._ipp._tcp.iot.example.", i))
			if i == 0 {
				device.Announce() // an overheard PTR is not the list
			}
		}
		w.pass(second)
		w.dig(browse).is(want...).within(160 * ms)
		for range 10 {
			w.pass(12 * second)
			w.dig(browse).is(want...).within(0) // warm while polled
		}
		w.pass(15 * second)
		w.network.Queries()
		w.pass(time.Hour)
		if len(w.network.Queries()) > 0 {
			w.Error("still asking")
		}
	})
}

func TestACachedAnswerSendsNothing(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(printer()...).Announce()
		w.pass(second)
		for _, q := range []string{"P._ipp._tcp.iot.example SRV", "P._ipp._tcp.iot.example TXT", "host.iot.example A"} {
			if len(w.dig(q).within(0).Answer) == 0 {
				w.Errorf("%s has no answer", q)
			}
		}
		w.pass(time.Minute)
		if len(w.network.Queries()) > 0 {
			w.Error("the link was asked")
		}
	})
}

func TestAbsentTypesOfALiveHostAreQuick(t *testing.T) {
	for _, rrtype := range []string{"AAAA", "HTTPS", "SVCB"} {
		simulate(t, func(w *world) {
			w.device(printer()...)
			w.dig("host.iot.example " + rrtype).is().within(gather)
		})
	}
	simulate(t, func(w *world) {
		w.device(append(printer(), simnet.Record("host.local. 120 NSEC host.local. A"))...)
		w.dig("host.iot.example AAAA").is().within(3 * ms)
		w.dig("host.iot.example ANY").is("host.iot.example. 10 A 10.0.0.9")
		w.dig("host.iot.example NSEC").is(`host.iot.example. 10 NSEC \000.host.iot.example. A NSEC`)
		w.subscribe("host.iot.example NSEC").has()
		w.dig("nobody.iot.example NSEC").is()
	})
}

func TestAnAbsentNameIsAskedForSixSecondsAndRemembered(t *testing.T) {
	simulate(t, func(w *world) {
		retried := make(chan reply)
		time.AfterFunc(second, func() { retried <- w.dig("Gone._ipp._tcp.iot.example SRV") })
		if took := w.dig("Gone._ipp._tcp.iot.example SRV").is().took; took != wait {
			w.Errorf("answered after %v", took)
		}
		(<-retried).is().within(500 * ms)
		w.pass(3 * second)
		w.dig("Gone._ipp._tcp.iot.example SRV").is().within(0)
		w.pass(time.Minute)
		if len(w.network.Queries()) != 3 {
			w.Error("not exactly three queries")
		}
	})
}

func TestAPreparedAnswerFollowsChangesAndDoesNotAllocate(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(printer()...)
		w.dig(browse).is(listed)
		name := question(browse).Name.Append(nil)
		if allocs := testing.AllocsPerRun(100, func() {
			if w.bridge.Prepared(name, dns.TypePTR, w.client) == nil {
				w.Error("nothing is prepared")
			}
		}); allocs > 0 {
			w.Errorf("%v allocations", allocs)
		}
		w.device(simnet.Printer("Q", "other", "10.0.0.8")...).Announce()
		w.pass(0)
		w.dig(browse).is(listed, "_ipp._tcp.iot.example. 10 PTR Q._ipp._tcp.iot.example.").within(0)
	})
}

func TestSubscribersShareOneQueryAndOneUpdate(t *testing.T) {
	simulate(t, func(w *world) {
		device := w.device(printer()...)
		var all []*subscriber
		for range 100 {
			all = append(all, w.subscribe(browse))
		}
		w.pass(10 * second)
		all[99].has(pushed)
		if queries := w.network.Queries(); len(queries) != 4 {
			w.Errorf("%d queries", len(queries))
		}
		device.Goodbye()
		w.pass(999 * ms)
		all[0].has(pushed)
		w.pass(ms)
		all[0].has()
		if all[0].last != all[99].last || !all[0].last.Empty {
			w.Error("the update was not shared")
		}
	})
}

func TestSuppressionIsLive(t *testing.T) {
	simulate(t, func(w *world) {
		device := w.device(simnet.Printer("P", "host", "169.254.1.1", "fe80::1")...)
		list, srv := w.subscribe(browse), w.subscribe("P._ipp._tcp.iot.example SRV")
		w.pass(5 * second)
		list.saw(0)
		srv.saw(0)
		w.dig("host.iot.example A").is().within(0)

		device.Set(printer()...)
		device.Announce()
		list.has(pushed)
		w.pass(10 * time.Minute)
		list.saw(1)

		device.Unplug() // and so it goes with its SRV, not with its PTR
		w.pass(120 * second)
		list.has()
		srv.has()
	})
	simulate(t, func(w *world) {
		w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.KeepUnusable = true })
		w.device(simnet.Printer("P", "host", "169.254.1.1")...)
		w.dig(browse).is(listed)
		w.dig("host.iot.example A").is("host.iot.example. 10 A 169.254.1.1")
	})
}

func TestRealms(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(c *bridge.Config, _ *bridge.Zone) {
			c.Realms = []bridge.Realm{{Networks: prefixes("10.0.0.0/8"), Clients: prefixes("10.0.0.0/8")}}
		})
		w.device(printer()...)
		w.device(simnet.Printer("Q", "both", "10.0.0.8", "2001:db8::8")...)
		w.dig(browse).is("_ipp._tcp.iot.example. 10 PTR Q._ipp._tcp.iot.example.")
		w.dig("both.iot.example ANY").is("both.iot.example. 10 AAAA 2001:db8::8")
		w.client = clientAt("10.9.9.9")
		w.dig(browse).is(listed, "_ipp._tcp.iot.example. 10 PTR Q._ipp._tcp.iot.example.")
	})
}

func TestReverseZonesOffALabelBoundary(t *testing.T) {
	simulate(t, func(w *world) {
		upper, _ := w.addZone("upper.example", "10.1.0.128/25")
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Reverse = prefixes("10.1.0.0/26", "10.2.4.0/22", "fd00:0:0:4::/63")
		})
		var zones []string
		for _, z := range w.config.Served() {
			if text := z.Apex.String(); strings.HasSuffix(text, ".arpa.") && text[0] != '_' {
				zones = append(zones, strings.TrimSuffix(text, ".arpa."))
			}
		}
		const ula = ".0.0.0.0.0.0.0.0.0.0.0.0.0.d.f.ip6"
		if want := []string{"0.1.10.in-addr", "4" + ula, "4.2.10.in-addr", "5" + ula, "5.2.10.in-addr", "6.2.10.in-addr", "7.2.10.in-addr"}; !slices.Equal(zones, want) {
			w.Errorf("zones: %q", zones)
		}
		v6 := wire.ReverseName(netip.MustParseAddr("fd00:0:0:5::9")).String()
		w.device(simnet.Records("9.0.1.10.in-addr.arpa. 120 PTR a.local.", v6+" 120 PTR a.local.")...)
		upper.Device(simnet.Quirks{}, simnet.Record("200.0.1.10.in-addr.arpa. 120 PTR b.local."))
		w.dig("9.0.1.10.in-addr.arpa PTR").is("9.0.1.10.in-addr.arpa. 10 PTR a.iot.example.")
		w.dig("200.0.1.10.in-addr.arpa PTR").is("200.0.1.10.in-addr.arpa. 10 PTR b.upper.example.")
		w.dig(v6 + " PTR").is(v6 + " 10 PTR a.iot.example.")
		if _, err := w.bridge.Resolve(w.Context(), question("100.0.1.10.in-addr.arpa PTR"), w.client); !errors.Is(err, lookup.ErrNotAuthoritative) {
			w.Errorf("an address on neither link: %v", err)
		}
	})
}

func TestDomainEnumeration(t *testing.T) {
	simulate(t, func(w *world) {
		w.addZone("lab.example", "fd00:1::/64")
		w.configure(func(c *bridge.Config, _ *bridge.Zone) {
			c.Enumeration = bridge.Enumeration{Domains: []wire.Name{wire.MustName("lan")}, Subnets: prefixes("192.168.1.64/26")}
		})
		for _, under := range []string{"lan.", "iot.example.", "0.0.0.10.in-addr.arpa.", "64.1.168.192.in-addr.arpa.", wire.ReverseName(netip.MustParseAddr("fd00:1::")).String()} {
			name := "._dns-sd._udp." + under
			w.dig("b"+name+" PTR").is("b"+name+" 10 PTR iot.example.", "b"+name+" 10 PTR lab.example.").within(0)
			w.dig("lb"+name+" PTR").is("lb"+name+" 10 PTR iot.example.", "lb"+name+" 10 PTR lab.example.")
			w.dig("db" + name + " PTR").is("db" + name + " 10 PTR iot.example.")
			w.dig("r" + name + " PTR").is().within(0)
			w.dig("dr" + name + " PTR").is().within(0)
		}
		w.dig("db._dns-sd._udp.lab.example PTR").is("db._dns-sd._udp.lab.example. 10 PTR lab.example.")
		if w.bridge.Serves(wire.MustName("nas.lan")) {
			w.Error("claimed all of the DHCP domain")
		}
	})
}

func TestLinksAreKeptApart(t *testing.T) {
	simulate(t, func(w *world) {
		w.addZone("lab.example", "10.1.0.0/24")
		w.bridge.Configure(w.config)
		w.device(printer()...).Announce()
		w.dig("_ipp._tcp.lab.example PTR").is()
		w.dig(browse).is(listed)
	})
}

func TestReconfirmRemovesForEverySubscriber(t *testing.T) {
	for _, doubted := range []string{pushed, "p._IPP._tcp.iot.example. 0 SRV 0 0 631 HOST.iot.example.", "host.iot.example. 0 A 10.0.0.9"} {
		simulate(t, func(w *world) {
			device := w.device(printer()...)
			first, other := w.subscribe(browse), w.subscribe(browse)
			for _, alive := range []bool{true, false} {
				w.pass(20 * second)
				first.saw(1)
				if !alive {
					device.Unplug()
				}
				if err := w.bridge.Reconfirm(simnet.Record(doubted), w.client); err != nil {
					w.Fatal(err)
				}
			}
			w.pass(5 * second)
			first.has()
			other.has()
		})
	}
}

func TestQuestionsInFlightAreLimited(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(c *bridge.Config, _ *bridge.Zone) { c.Questions, c.ClientQuestions = 15, 10 })
		w.device(printer()...).Announce()
		w.pass(0)
		gaveUp, cancel := context.WithCancel(w.Context())
		cancel()
		refused := func(client string) (n int) {
			for i := range 20 {
				if _, err := w.bridge.Resolve(gaveUp, question(fmt.Sprintf("%s-%d.iot.example A", client, i)), clientAt(client)); errors.Is(err, lookup.ErrBusy) {
					n++
				}
			}
			return n
		}
		if first, second := refused("192.168.1.50"), refused("192.168.1.51"); first != 10 || second != 15 {
			w.Errorf("refused %d and %d", first, second)
		}
		w.dig("host.iot.example A").is("host.iot.example. 10 A 10.0.0.9") // what is cached costs nothing
		w.pass(7 * second)
		if w.bridge.Stats().QuestionsInFlight != 0 {
			w.Errorf("%+v", w.bridge.Stats())
		}
	})
}

func TestMerge(t *testing.T) {
	simulate(t, func(w *world) {
		lab, _ := w.addZone("lab.example", "10.1.0.0/24")
		down := mdns.NewLink(mdns.Limits{})
		w.configure(func(c *bridge.Config, _ *bridge.Zone) {
			c.Zones[1].Rules = []bridge.Rule{{Clients: prefixes("192.168.1.0/24")}}
			c.Zones = append(c.Zones, bridge.Zone{Domain: wire.MustName("down.example"), Source: bridge.LinkSource(down, nil)})
			c.Merges = []bridge.Merge{{Domain: wire.MustName("all.example"), From: []wire.Name{c.Zones[0].Domain, c.Zones[1].Domain, c.Zones[2].Domain}}}
		})
		w.device(printer()...)
		other := lab.Device(simnet.Quirks{}, printer()...)
		const list = "_ipp._tcp.all.example. "
		w.dig(list+"PTR").is(list+"10 PTR P._ipp._tcp.iot.example.", list+"10 PTR P._ipp._tcp.lab.example.").within(gather)
		w.dig("_services._dns-sd._udp.all.example PTR").is("_services._dns-sd._udp.all.example. 10 PTR _ipp._tcp.all.example.")
		w.dig("lb._dns-sd._udp.iot.example PTR").is("lb._dns-sd._udp.iot.example. 10 PTR all.example.")
		w.dig("P._ipp._tcp.all.example SRV").is().within(0)

		staff := w.subscribe(list + "PTR")
		other.Unplug()
		if err := w.bridge.Reconfirm(simnet.Record(list+"0 PTR P._ipp._tcp.lab.example."), w.client); err != nil {
			w.Fatal(err)
		}
		w.client = clientAt("192.168.30.5")
		w.subscribe(list + "PTR").has(list + "4500 PTR P._ipp._tcp.iot.example.")
		w.pass(5 * second)
		staff.has(list + "4500 PTR P._ipp._tcp.iot.example.")
		staff.saw(3)
	})
}

func TestPeersAreInNSAndSRV(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(c *bridge.Config, _ *bridge.Zone) {
			c.Peers = []bridge.Server{
				{Name: wire.MustName("two.example"), PushPort: 8853, Priority: 10, Weight: 5},
				{Name: wire.MustName("elsewhere.example"), PushPort: 853, Domains: []wire.Name{wire.MustName("other.example")}},
			}
		})
		w.dig("iot.example NS").is("iot.example. 10 NS proxy.example.", "iot.example. 10 NS two.example.")
		const name = "_dns-push-tls._tcp.iot.example. "
		w.dig(name+"SRV").is(name+"10 SRV 0 0 853 proxy.example.", name+"10 SRV 10 5 8853 two.example.")
	})
}
