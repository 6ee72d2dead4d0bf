package mirror_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

var addresses = []uint16{dns.TypeA, dns.TypeAAAA}

func TestABrowseFindsADeviceThatJoinedInSilence(t *testing.T) {
	for _, after := range []time.Duration{16 * second, 3 * time.Hour} {
		simulate(t, func(h *house) {
			h.proxy("a>b")
			pass(after)
			h.links["a"].Device(simnet.Quirks{}, printer...)
			h.browse("_ipp._tcp.local.")
			pass(2 * second)
			h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
		})
	}
}

func TestAOneShotAskerGetsWhatItsQuestionFinds(t *testing.T) {
	for name, rrtype := range map[string]uint16{"_ipp._tcp.local.": dns.TypePTR, "P._ipp._tcp.local.": dns.TypeSRV, "host.local.": dns.TypeA} {
		simulate(t, func(h *house) {
			h.hosts = []string{"host"}
			h.proxy("a>b")
			pass(20 * time.Minute)
			h.links["a"].Device(simnet.Quirks{}, printer...)
			h.ask(oneShot, name, rrtype)
			pass(2 * second)
			if !slices.ContainsFunc(h.listen("b"), func(s simnet.Sent) bool { return s.To == oneShot && s.Msg.Answer[0].Header().Name == name }) {
				h.Errorf("no reply about %s", name)
			}
		})
	}
}

func TestWhatCrossesToTheSource(t *testing.T) {
	simulate(t, func(h *house) {
		h.hosts = []string{"nas"}
		h.links["a"].Device(simnet.Quirks{}, printer...)
		p := h.proxy("a>b")
		p.Config.Zones[0].Rules = []bridge.Rule{{Clients: []netip.Prefix{netip.MustParsePrefix("10.2.0.0/24")}, DenyInstances: []string{"payroll"}, Hosts: []string{"*"}}}
		p.Bridge.Configure(p.Config)
		pass(40 * second)
		h.questionsOnA()
		h.browse("_smb._tcp.local.")
		h.ask(phone, "laptop.local.", dns.TypeA)
		h.ask(phone, "Payroll._ipp._tcp.local.", dns.TypeSRV)
		pass(5 * second)
		if crossed := h.questionsOnA(); len(crossed) > 0 {
			h.Errorf("forbidden, and yet asked: %q", crossed)
		}
		h.ask(phone, "Lobby._ipp._tcp.local.", dns.TypeSRV)
		pass(5 * second)
		if len(h.questionsOnA()) == 0 {
			h.Error("a permitted question did not cross")
		}
	})
}

func TestAPollingClientIsBackedOff(t *testing.T) {
	simulate(t, func(h *house) {
		h.proxy("a>b")
		pass(time.Hour)
		h.questionsOnA()
		for range 3000 {
			h.browse("_ipp._tcp.local.")
			pass(200 * time.Millisecond)
		}
		if n := len(h.questionsOnA()); n == 0 || n > 20 {
			h.Errorf("%d queries in ten minutes", n)
		}
	})
}

func TestAHostIsResolvedFollowedAndLapses(t *testing.T) {
	simulate(t, func(h *house) {
		h.hosts = []string{"nas", "esp-*"}
		device := h.links["a"].Device(simnet.Quirks{}, simnet.Records(
			"nas.local. 120 A 10.0.0.8", "ESP-1.local. 120 AAAA fd00::1", "laptop.local. 120 A 10.0.0.7")...)
		h.proxy("a>b")
		pass(time.Minute)
		h.expect("b", addresses)
		for _, name := range []string{"nas.local.", "laptop.local."} {
			h.ask(phone, name, dns.TypeA)
		}
		h.ask(phone, "esp-1.local.", dns.TypeAAAA)
		pass(2 * second)
		h.expect("b", addresses, "ESP-1.local. fd00::1", "nas.local. 10.0.0.8")

		pass(5 * second)
		device.Set(simnet.Record("nas.local. 120 A 10.0.0.80"))
		device.Announce()
		pass(second / 2)
		h.expect("b", []uint16{dns.TypeA}, "nas.local. 10.0.0.80")

		pass(5 * time.Minute)
		h.expect("b", addresses)
		h.questionsOnA()
		pass(10 * time.Minute)
		if asked := h.questionsOnA(); slices.Contains(asked, "nas.local.") {
			h.Errorf("still asking: %q", asked)
		}
	})
}

func TestAnAliasResolvesToItsHostsAddresses(t *testing.T) {
	simulate(t, func(h *house) {
		h.hosts = []string{"*"}
		h.links["a"].Device(simnet.Quirks{}, simnet.Records("wiki.local. 120 CNAME nas.local.", "nas.local. 120 A 10.0.0.8")...)
		h.proxy("a>b")
		h.ask(phone, "wiki.local.", dns.TypeA)
		pass(3 * second)
		h.expect("b", addresses, "wiki.local. 10.0.0.8")
	})
}

func TestANameThatLivesOnTheLinkIsNeverAnsweredFor(t *testing.T) {
	simulate(t, func(h *house) {
		h.hosts = []string{"*"}
		h.links["a"].Device(simnet.Quirks{}, simnet.Record("nas.local. 120 A 10.0.0.8"))
		h.links["b"].Device(simnet.Quirks{}, simnet.Record("nas.local. 120 A 10.2.0.8"))
		h.proxy("a>b")
		for range 30 {
			h.ask(oneShot, "nas.local.", dns.TypeA)
			h.ask(phone, "nas.local.", dns.TypeAAAA)
			pass(37 * second)
		}
		if said := slices.Compact(h.said("b", dns.TypeA)); !slices.Equal(said, []string{"nas.local. 10.2.0.8"}) {
			h.Errorf("said %q", said)
		}
	})
}

func TestAllIsPublishedUnasked(t *testing.T) {
	simulate(t, func(h *house) {
		h.types = []string{dnssd.AllTypes}
		h.links["a"].Device(simnet.Quirks{}, slices.Concat(printer, simnet.Service("TV", "_sleep-proxy._udp", "tv", "10.0.0.7"))...)
		h.proxy("a>b")
		pass(2 * second)
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")

		unlisted := slices.Delete(simnet.Service("NAS", "_smb._tcp", "nas", "10.0.0.8"), 3, 4)
		h.links["a"].Device(simnet.Quirks{}, append(unlisted, simnet.Record("_x._sub._smb._tcp.local. 4500 PTR NAS._smb._tcp.local."))...).Announce()
		for _, wait := range []time.Duration{2 * second, 3 * time.Hour} {
			pass(wait)
			h.expect("b", []uint16{dns.TypePTR},
				"_ipp._tcp.local. P._ipp._tcp.local.", "_services._dns-sd._udp.local. _ipp._tcp.local.", "_services._dns-sd._udp.local. _smb._tcp.local.",
				"_smb._tcp.local. NAS._smb._tcp.local.", "_x._sub._smb._tcp.local. NAS._smb._tcp.local.")
		}
	})
}

func TestATypeThatNobodyListsIsFoundOnDemand(t *testing.T) {
	simulate(t, func(h *house) {
		h.types = []string{dnssd.AllTypes}
		h.links["a"].Device(simnet.Quirks{}, slices.Delete(slices.Clone(printer), 3, 4)...)
		h.proxy("a>b")
		pass(time.Minute)
		h.expect("b", everything)
		h.browse("_ipp._tcp.local.")
		pass(2 * second)
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
	})
}

func TestAHostOfAnUnbrowsedServiceAndASavedInstanceResolve(t *testing.T) {
	simulate(t, func(h *house) {
		h.types = []string{dnssd.AllTypes}
		h.links["a"].Device(simnet.Quirks{}, printer...)
		h.proxy("a>b")
		h.ask(phone, "P._ipp._tcp.local.", dns.TypeSRV)
		pass(2 * second)
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
	})
}

func TestALoneTXTIsMirrored(t *testing.T) {
	simulate(t, func(h *house) {
		h.types = []string{"_device-info._tcp"}
		h.links["a"].Device(simnet.Quirks{}, simnet.Record(`Den._device-info._tcp.local. 4500 TXT "model=J42"`))
		h.proxy("a>b")
		h.ask(phone, "Den._device-info._tcp.local.", dns.TypeTXT)
		pass(2 * second)
		h.expect("b", everything, `Den._device-info._tcp.local. "model=J42"`)
	})
}

func TestAListedTXTWithoutSRVIsMirrored(t *testing.T) {
	simulate(t, func(h *house) {
		h.types = []string{"_device-info._tcp"}
		h.links["a"].Device(simnet.Quirks{}, simnet.Records(
			"_device-info._tcp.local. 4500 PTR Den._device-info._tcp.local.", `Den._device-info._tcp.local. 4500 TXT "model=J42"`)...)
		h.proxy("a>b")
		h.ask(phone, "Den._device-info._tcp.local.", dns.TypeTXT)
		pass(2 * second)
		h.expect("b", []uint16{dns.TypeTXT}, `Den._device-info._tcp.local. "model=J42"`)
	})
}

func TestMadeUpNamesDisplaceNoRealHost(t *testing.T) {
	simulate(t, func(h *house) {
		h.hosts = []string{"*"}
		h.links["a"].Device(simnet.Quirks{}, simnet.Record("nas.local. 120 A 10.0.0.8"))
		h.proxy("a>b")
		h.ask(phone, "nas.local.", dns.TypeA)
		pass(2 * second)
		for i := range 2000 {
			h.ask(phone, fmt.Sprintf("x%d.local.", i), dns.TypeA)
			pass(10 * time.Millisecond)
		}
		h.expect("b", addresses, "nas.local. 10.0.0.8")
	})
}

func TestDemandDoesNotFeedItself(t *testing.T) {
	for title, loop := range map[string]func(*house){
		"a second proxy": func(h *house) { h.proxy("a>b", "b>a") },
		"a reflector":    func(h *house) { h.reflect("a", "b") },
	} {
		t.Run(title, func(t *testing.T) {
			simulate(t, func(h *house) {
				h.types, h.hosts = []string{dnssd.AllTypes}, []string{"*"}
				h.links["a"].Device(simnet.Quirks{}, printer...)
				h.proxy("a>b", "b>a")
				loop(h)
				for _, name := range []string{"absent.local.", "host.local.", "Absent._ipp._tcp.local."} {
					h.ask(phone, name, dns.TypeANY)
				}
				h.browse("_ipp._tcp.local.")
				pass(time.Hour)
				h.questionsOnA()
				pass(time.Hour)
				if asked := h.questionsOnA(); len(asked) > 200 || slices.Contains(asked, "absent.local.") {
					h.Errorf("%d questions in the second hour: %q", len(asked), asked[:10])
				}
			})
		})
	}
}
