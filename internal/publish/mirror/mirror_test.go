package mirror_test

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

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
		h.browse("_universal._sub._ipp._tcp.local.")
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
		pass(time.Minute)
		if len(h.links["b"].Responses()) > 0 {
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
		p.mirrors["b"].Stop(context.Background())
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
			h.realPrinterOnB()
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
				pass(time.Minute)
				if roams {
					source.Unplug()
				}
				h.realPrinterOnB()
				for range 20 {
					pass(second)
					if roams && len(h.cache("b", dns.TypeSRV)) > 1 {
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
				pass(2*time.Minute + 10*second) // the TTL, and a doubt for a TXT that is left alone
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
		h.browse("lb._dns-sd._udp.local.")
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
		h.browse("_universal._sub._ipp._tcp.local.")
		pass(5 * second)
		for i := range 300 {
			h.browse(fmt.Sprintf("_%d._sub._ipp._tcp.local.", i))
			pass(10 * time.Millisecond)
		}
		if !slices.Contains(h.cache("b", dns.TypePTR), "_universal._sub._ipp._tcp.local. P._ipp._tcp.local.") {
			h.Error("AirPrint's subtype was withdrawn")
		}
	})
}
