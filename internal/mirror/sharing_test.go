package mirror_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/mirror"
	"github.com/sdproxy/sdproxy/internal/simnet"
)

var subnets = map[string]netip.Prefix{"b": netip.MustParsePrefix("10.2.0.0/24"), "c": netip.MustParsePrefix("10.3.0.0/24")}

// fanOut mirrors a to b and then to c, which are different clients.
func (h *house) fanOut() *proxy {
	p := h.proxy("a>b", "a>c")
	for _, link := range []string{"b", "c"} {
		p.mirrors[link].Update(mirror.Config{})
	}
	for _, link := range []string{"b", "c"} {
		config := p.configs[link]
		config.Client.Subnet = subnets[link]
		p.configs[link] = config
		p.mirrors[link].Update(config)
	}
	return p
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
		h.expect("c", everything)
	})
}

func TestCopiesOutliveTheMirrorThatFirstFollowedThem(t *testing.T) {
	simulate(t, func(h *house) {
		device := h.links["a"].Device(simnet.Quirks{}, printer...)
		p := h.fanOut()
		pass(5 * second)
		p.mirrors["b"].Stop()
		pass(5 * second)
		h.expect("c", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
		device.Goodbye()
		pass(5 * second)
		h.expect("c", everything)
	})
}
