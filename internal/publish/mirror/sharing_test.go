package mirror_test

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

var subnets = map[string]netip.Prefix{"b": netip.MustParsePrefix("10.2.0.0/24"), "c": netip.MustParsePrefix("10.3.0.0/24")}

// fanOut mirrors a to b and c, which are different clients.
func (h *house) fanOut() *proxy {
	p := h.proxy("a>b", "a>c")
	p.restart("b", "c")
	return p
}

// restart has links begin afresh, in order.
func (p *proxy) restart(links ...string) {
	for _, link := range links {
		p.mirrors[link].Update(mirror.Config{})
	}
	for _, link := range links {
		config := p.configs[link]
		config.Client.Subnet = subnets[link]
		p.configs[link] = config
		p.mirrors[link].Update(config)
	}
}

func (p *proxy) reload() {
	p.Bridge.Configure(p.Config)
	for link, m := range p.mirrors {
		m.Update(p.configs[link])
	}
}

func TestLinksThatSawAlikePartWhenTheirRulesDo(t *testing.T) {
	for denied, other := range map[string]string{"b": "c", "c": "b"} {
		simulate(t, func(h *house) {
			h.links["a"].Device(simnet.Quirks{}, printer...)
			p := h.fanOut()
			pass(5 * second)
			whole := []string{"P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9"}
			h.expect(denied, reachable, whole...)
			h.expect(other, reachable, whole...)

			p.Config.Zones[0].Rules = []bridge.Rule{
				{Clients: []netip.Prefix{subnets[denied]}, DenyInstances: []string{"p"}},
				{Clients: []netip.Prefix{subnets[other]}},
			}
			p.reload()
			pass(3 * second)
			h.expect(denied, reachable)
			if said := h.said(other, dns.TypeSRV); len(said) > 0 {
				h.Errorf("%s, whose rule hides nothing, heard %q", other, said)
			}

			p.Config.Zones[0].Rules = nil
			p.reload()
			pass(3 * second)
			h.expect(denied, reachable, whole...)
		})
	}
}

func TestALinkIsNotShownWhatOnlyAnotherAskedFor(t *testing.T) {
	simulate(t, func(h *house) {
		h.types, h.hosts = []string{dnssd.AllTypes}, []string{"*"}
		h.links["a"].Device(simnet.Quirks{}, slices.Concat(printer, simnet.Records("nas.local. 120 A 10.0.0.5"))...)
		h.fanOut()
		h.browse("_ipp._tcp.local.")
		h.ask(phone, "nas.local.", dns.TypeA)
		pass(5 * second)
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9", "nas.local. 10.0.0.5")
		h.expect("c", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
	})
}

func TestCopiesOutliveTheMirrorThatFirstFollowedThem(t *testing.T) {
	simulate(t, func(h *house) {
		device := h.links["a"].Device(simnet.Quirks{}, printer...)
		p := h.fanOut()
		pass(5 * second)
		p.mirrors["b"].Stop(context.Background())
		pass(5 * second)
		h.expect("c", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
		device.Goodbye()
		pass(5 * second)
		h.expect("c", everything)
	})
}

func TestAHostInAnotherZoneIsSeenByEachLinksOwnRule(t *testing.T) {
	simulate(t, func(h *house) {
		records := slices.Clone(printer[:4])
		records[1] = simnet.Record("P._ipp._tcp.local. 120 SRV 0 0 631 nas.c.example.")
		h.links["a"].Device(simnet.Quirks{}, records...)
		h.links["c"].Device(simnet.Quirks{}, simnet.Record("nas.local. 120 A 10.3.0.5"))
		p := h.fanOut()
		pass(5 * second)
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 nas.local.", "nas.local. 10.3.0.5")

		p.Config.Zones[2].Rules = []bridge.Rule{{Clients: []netip.Prefix{subnets["c"]}}}
		p.reload()
		p.restart("c", "b")
		pass(10 * second)
		h.expect("b", reachable)
	})
}

func TestALongListLosesJustThoseThatLeave(t *testing.T) {
	simulate(t, func(h *house) {
		var devices []*simnet.Device
		var want []string
		for i := range 30 {
			records := simnet.Printer(fmt.Sprintf("P%02d", i), fmt.Sprint("host", i), fmt.Sprint("10.0.0.", i+2))
			devices = append(devices, h.links["a"].Device(simnet.Quirks{}, records...))
			if i%3 == 0 {
				want = append(want, text(records[0]))
			}
		}
		h.fanOut()
		pass(5 * second)
		for i, device := range devices {
			if i%3 != 0 {
				device.Goodbye()
				pass(second)
			}
		}
		pass(5 * second)
		h.listen("b")
		h.browse("_ipp._tcp.local.")
		pass(second)
		if got := slices.Sorted(slices.Values(h.said("b", dns.TypePTR))); !slices.Equal(got, want) {
			h.Errorf("a browse found %q, want %q", got, want)
		}
	})
}
