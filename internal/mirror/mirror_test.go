package mirror_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/mirror"
	"github.com/sdproxy/sdproxy/internal/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

func TestMain(m *testing.M) { simnet.Main(m) }

const second = time.Second

var printer = simnet.Printer("P", "host", "10.0.0.9")

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// A house is three links, a, b and c.
type house struct {
	*testing.T
	links map[string]*simnet.Network
	heard map[string]map[wire.Key]wire.Record
}

func simulate(t *testing.T, test func(h *house)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		h := &house{t, map[string]*simnet.Network{}, map[string]map[wire.Key]wire.Record{}}
		for _, name := range []string{"a", "b", "c"} {
			h.links[name], h.heard[name] = simnet.NewNetwork(t), map[wire.Key]wire.Record{}
		}
		test(h)
	})
}

type proxy struct {
	*simnet.Proxy
	mirrors map[string]*mirror.Mirror
	configs map[string]mirror.Config
}

// proxy starts one on all links, with mirrors of printers written like "a>b".
func (h *house) proxy(routes ...string) *proxy {
	var zones []bridge.Zone
	var mirrored []mirror.Zone
	links := map[string]*mdns.Link{}
	for _, name := range []string{"a", "b", "c"} {
		zone, link := h.links[name].Zone(name + ".example")
		zones, links[name] = append(zones, zone), link
		mirrored = append(mirrored, mirror.Zone{Domain: zone.Domain, HostDomain: zone.Domain})
	}
	p := &proxy{simnet.NewProxy(h, zones...), map[string]*mirror.Mirror{}, map[string]mirror.Config{}}
	for _, route := range routes {
		from, to, _ := strings.Cut(route, ">")
		p.configs[to] = mirror.Config{
			Client: lookup.Client{Subnet: netip.MustParsePrefix("10.2.0.0/24")}, Own: wire.MustName(to + ".example"), Zones: mirrored, ReconfirmWait: 5 * second,
			Feeds: append(p.configs[to].Feeds, mirror.Feed{From: wire.MustName(from + ".example"), Types: []string{"_ipp._tcp"}}),
		}
	}
	for to, config := range p.configs {
		p.mirrors[to] = mirror.Start(links[to], p.Bridge, config)
		h.Cleanup(p.mirrors[to].Stop)
	}
	return p
}

// cache returns what a plain client that has always listened on a link holds.
func (h *house) cache(link string, types ...uint16) (lines []string) {
	synctest.Wait()
	for _, sent := range h.links[link].Responses() {
		for _, rr := range slices.Concat(sent.Msg.Answer, sent.Msg.Extra) {
			r, _ := wire.FromRR(rr)
			if h.heard[link][r.Key()] = r; r.TTL == 0 {
				delete(h.heard[link], r.Key())
			}
		}
	}
	for _, r := range h.heard[link] {
		if slices.Contains(types, r.Type) {
			lines = append(lines, strings.ReplaceAll(fmt.Sprint(r.Name, " ", r.DataText()), `\`, ""))
		}
	}
	slices.Sort(lines)
	return lines
}

func (h *house) expect(link string, types []uint16, want ...string) {
	h.Helper()
	if got := h.cache(link, types...); !slices.Equal(got, want) {
		h.Errorf("on %s:\n got %q\nwant %q", link, got, want)
	}
}

var (
	everything = []uint16{dns.TypePTR, dns.TypeSRV, dns.TypeTXT, dns.TypeA, dns.TypeAAAA}
	reachable  = []uint16{dns.TypeSRV, dns.TypeA}
)

func (h *house) askOnB(name string) {
	data, _ := (&dns.Msg{Question: []dns.Question{{Name: name, Qtype: dns.TypePTR, Qclass: dns.ClassINET}}}).Pack()
	h.links["b"].Inject(mdns.Packet{Data: data, From: netip.MustParseAddrPort("10.255.9.9:5353")})
}

// realPrinter probes and announces as a proper device does, and fails the test
// if it is made to give up a name.
func (h *house) realPrinter(link, address string) {
	r := mdns.NewResponder(h.links[link].Link(mdns.Limits{}), mdns.ResponderOptions{
		Lost: func(name wire.Name, _ bool) { h.Errorf("the real device lost %v", name) },
	})
	h.Cleanup(r.Close)
	records := simnet.Printer("P", "host", address)
	r.Publish(mdns.Group{Name: records[4].Name, Unique: records[4:]})
	pass(second)
	r.Publish(mdns.Group{Name: records[1].Name, Unique: records[1:3], Shared: records[:1]})
}

func TestOnlyListedServicesAreMirroredAndOnlyOneWay(t *testing.T) {
	simulate(t, func(h *house) {
		device := h.links["a"].Device(simnet.Quirks{}, slices.Concat(
			simnet.Printer("P", "host", "10.0.0.9", "fd00::9", "fe80::9")[:2], simnet.Printer("P", "host", "10.0.0.9", "fd00::9", "fe80::9")[3:],
			simnet.Service("NAS", "_smb._tcp", "nas", "10.0.0.8"), simnet.Printer("Near", "near", "169.254.0.1"),
			simnet.Records(`P._ipp._tcp.local. 4500 TXT "adminurl=http://host.local./"`, "_ipp._tcp.local. 4500 PTR NAS._smb._tcp.local.",
				"_universal._sub._ipp._tcp.local. 4500 PTR P._ipp._tcp.local."),
		)...)
		h.links["b"].Device(simnet.Quirks{}, simnet.Printer("Private", "private", "10.2.0.9")...)
		h.proxy("a>b")
		pass(5 * second)
		h.askOnB("_universal._sub._ipp._tcp.local.")
		pass(second)
		h.expect("b", everything,
			`P._ipp._tcp.local. "adminurl=http://host.local./"`, "P._ipp._tcp.local. 0 0 631 host.local.",
			"_ipp._tcp.local. P._ipp._tcp.local.", "_services._dns-sd._udp.local. _ipp._tcp.local.",
			"_universal._sub._ipp._tcp.local. P._ipp._tcp.local.", "host.local. 10.0.0.9", "host.local. fd00::9")
		if slices.ContainsFunc(h.cache("a", everything...), func(line string) bool { return strings.Contains(line, "Private") }) {
			h.Error("the mirror ran backwards")
		}
		device.Goodbye()
		pass(second + 1500*time.Millisecond)
		h.expect("b", everything)
	})
}

func TestTheSourcesRulesApply(t *testing.T) {
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, slices.Concat(printer, simnet.Printer("Payroll", "payroll", "10.0.0.7"))...)
		p := h.proxy("a>b")
		pass(5 * second)
		p.Config.Zones[0].Rules = []bridge.Rule{
			{Clients: []netip.Prefix{netip.MustParsePrefix("10.2.0.0/32")}}, // one host is not the link
			{Clients: []netip.Prefix{netip.MustParsePrefix("10.2.0.0/16")}, DenyInstances: []string{"pay*"}},
		}
		p.Bridge.Configure(p.Config)
		pass(2 * second)
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")

		p.mirrors["b"].Update(p.configs["b"])
		if pass(time.Minute); len(h.links["b"].Responses()) > 0 {
			h.Error("a reload that changes nothing was heard")
		}
		p.mirrors["b"].Update(mirror.Config{})
		pass(second)
		h.expect("b", everything)
	})
}

func TestStopSaysGoodbye(t *testing.T) {
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, printer...)
		p := h.proxy("a>b")
		pass(time.Minute)
		if len(h.cache("b", everything...)) == 0 {
			h.Fatal("nothing was mirrored")
		}
		p.mirrors["b"].Stop()
		h.expect("b", everything)
	})
}

func TestTwoSourcesWithOneNameBothStayReachable(t *testing.T) {
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, printer...)
		h.links["c"].Device(simnet.Quirks{Delay: 100 * time.Millisecond}, simnet.Printer("P", "host", "10.3.0.9")...)
		h.proxy("a>b", "c>b")
		pass(5 * second)
		h.expect("b", reachable,
			"P (c)._ipp._tcp.local. 0 0 631 host-c.local.", "P._ipp._tcp.local. 0 0 631 host.local.", "host-c.local. 10.3.0.9", "host.local. 10.0.0.9")
	})
}

func TestARealDeviceAlwaysWinsItsName(t *testing.T) {
	both := []string{"P (a)._ipp._tcp.local. 0 0 631 host-a.local.", "P._ipp._tcp.local. 0 0 631 host.local.", "host-a.local. 10.0.0.9", "host.local. 10.2.0.9"}
	t.Run("there first", func(t *testing.T) {
		simulate(t, func(h *house) {
			h.links["a"].Device(simnet.Quirks{}, printer...)
			h.realPrinter("b", "10.2.0.9")
			pass(5 * second)
			h.proxy("a>b")
			pass(5 * second)
			h.expect("b", reachable, both...)
		})
	})
	for title, roams := range map[string]bool{"arrives": false, "roams": true} {
		t.Run(title, func(t *testing.T) {
			simulate(t, func(h *house) {
				source := h.links["a"].Device(simnet.Quirks{}, printer...)
				h.proxy("a>b")
				if pass(time.Minute); roams {
					source.Unplug()
				}
				h.realPrinter("b", "10.2.0.9")
				for range 20 {
					if pass(second); roams && len(h.cache("b", dns.TypeSRV)) > 1 {
						h.Fatal("a renamed ghost appeared")
					}
				}
				if roams {
					h.expect("b", reachable, both[1], both[3])
				} else {
					h.expect("b", reachable, both...)
				}
				if !slices.Contains(h.cache("b", dns.TypePTR), "_ipp._tcp.local. P._ipp._tcp.local.") {
					h.Error("a goodbye took the real device's PTR")
				}
			})
		})
	}
}

func TestNoLoops(t *testing.T) {
	for title, proxies := range map[string][][]string{
		"both ways":           {{"a>b", "b>a"}},
		"a ring":              {{"a>b", "b>c", "c>a"}},
		"two proxies":         {{"a>b", "b>a"}, {"a>b", "b>a"}},
		"two proxies, a ring": {{"a>b", "b>c"}, {"b>c", "c>a", "b>a"}},
	} {
		t.Run(title, func(t *testing.T) {
			simulate(t, func(h *house) {
				device := h.links["a"].Device(simnet.Quirks{}, printer...)
				for _, routes := range proxies {
					h.proxy(routes...)
					pass(3 * second)
				}
				pass(time.Hour)
				h.expect("a", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
				h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
				h.expect("c", everything)
				device.Unplug()
				pass(2*time.Minute + 2*second)
				h.expect("b", everything)
			})
		})
	}
}

func TestMulticastDomainEnumeration(t *testing.T) {
	simulate(t, func(h *house) {
		p := h.proxy("a>b")
		config := p.configs["b"]
		config.Enumerate = true
		p.mirrors["b"].Update(config)
		pass(time.Minute)
		h.links["b"].Responses()
		h.askOnB("lb._dns-sd._udp.local.")
		pass(second)
		h.expect("b", everything, "lb._dns-sd._udp.local. a.example.", "lb._dns-sd._udp.local. c.example.")
	})
}

func TestTwoProxiesThatDisagreeAboutATXTKeepOneName(t *testing.T) {
	simulate(t, func(h *house) {
		device := h.links["a"].Device(simnet.Quirks{}, printer...)
		h.proxy("a>b")
		h.proxy("a>b")
		pass(10 * second)
		h.links["a"].SetLoss(0.4, 1)
		for i := range 10 {
			device.Announce(simnet.Record(fmt.Sprintf(`P._ipp._tcp.local. 4500 TXT "v=%d"`, i)))
			pass(5 * second)
		}
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
	})
}

func TestWhatADeviceLeftBehindDoesNotSilenceItsGoodbye(t *testing.T) {
	simulate(t, func(h *house) {
		h.proxy("a>b")
		h.links["b"].Device(simnet.Quirks{}).Announce(printer...)
		pass(5 * time.Minute)
		device := h.links["a"].Device(simnet.Quirks{}, printer...)
		device.Announce()
		pass(time.Minute)
		device.Goodbye()
		pass(5 * second)
		h.expect("b", everything, "_services._dns-sd._udp.local. _ipp._tcp.local.")
	})
}

func TestMadeUpSubtypesDisplaceNoRealOne(t *testing.T) {
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, append(simnet.Records("_universal._sub._ipp._tcp.local. 4500 PTR P._ipp._tcp.local."), printer...)...)
		h.proxy("a>b")
		h.askOnB("_universal._sub._ipp._tcp.local.")
		pass(5 * second)
		for i := range 300 {
			h.askOnB(fmt.Sprintf("_%d._sub._ipp._tcp.local.", i))
			pass(10 * time.Millisecond)
		}
		if !slices.Contains(h.cache("b", dns.TypePTR), "_universal._sub._ipp._tcp.local. P._ipp._tcp.local.") {
			h.Error("AirPrint's subtype was withdrawn")
		}
	})
}
