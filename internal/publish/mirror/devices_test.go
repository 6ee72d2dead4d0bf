package mirror_test

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

var (
	addressTypes = []uint16{dns.TypeA, dns.TypeAAAA}
	dnsClient    = lookup.Client{Subnet: netip.MustParsePrefix("10.3.0.5/32")}
)

// resolves checks the data that a DNS client gets.
func (h *house) resolves(p *proxy, name string, rrtype uint16, want ...string) {
	h.Helper()
	q := wire.Question{Name: wire.MustName(name), Type: rrtype}
	answer, err := p.Bridge.Resolve(h.Context(), q, dnsClient)
	if err != nil {
		h.Fatal(err)
	}
	header, body := answer.Fit(dns.MaxMsgSize)
	header.Questions = 1
	msg := new(dns.Msg)
	if err := msg.Unpack(slices.Concat(header.Append(nil), q.Name.Append(nil), []byte{0, byte(rrtype), 0, 1}, body)); err != nil {
		h.Fatal(err)
	}
	var got []string
	for _, rr := range msg.Answer {
		r, _ := wire.FromRR(rr)
		got = append(got, r.DataText())
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		h.Errorf("%s by DNS:\n got %q\nwant %q", name, got, want)
	}
}

// shareDevice has a device on a browsed for on b.
func (h *house) shareDevice(quirks simnet.Quirks, records ...wire.Record) (*proxy, *simnet.Device) {
	device, p := h.links["a"].Device(quirks, records...), h.proxy("a>b")
	h.browse("_ipp._tcp.local.")
	pass(5 * second)
	return p, device
}

func (h *house) expectNoGoodbye(rrtype uint16) {
	h.Helper()
	said := h.said("b", rrtype)
	if slices.ContainsFunc(said, func(line string) bool { return strings.HasPrefix(line, "-") }) {
		h.Errorf("b heard %q", said)
	}
}

func TestDeviceWhoseServiceSaysGoodbyeForTheHost(t *testing.T) {
	simulate(t, func(h *house) {
		other := simnet.Printer("Q", "host", "10.0.0.9")
		p, device := h.shareDevice(simnet.Quirks{}, printer...)
		h.links["a"].Device(simnet.Quirks{}, other...).Announce()
		pass(5 * second)
		h.listen("b")
		device.Goodbye(printer[4], printer[0], printer[1], printer[2])
		pass(3 * second / 2)
		h.resolves(p, "_ipp._tcp.a.example", dns.TypePTR, "Q._ipp._tcp.a.example.")
		pass(5 * second)
		h.expectNoGoodbye(dns.TypeA)
		h.expect("b", reachable, "Q._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
	})
}

func TestDeviceThatSaysGoodbyeForItsAddressFirst(t *testing.T) {
	simulate(t, func(h *house) {
		p, device := h.shareDevice(simnet.Quirks{}, printer...)
		device.Announce()
		device.Goodbye(printer[4])
		device.Goodbye()
		pass(second)
		if left := p.links["a"].Lookup(printer[4].Question()); len(left) > 0 {
			h.Errorf("still cached: %v", left)
		}
		pass(second)
		h.expect("b", reachable)
	})
}

func TestDeviceThatTakesANewAddressInSilence(t *testing.T) {
	host := wire.Question{Name: wire.MustName("host.a.example"), Type: dns.TypeA}
	for name, ask := range map[string]func(*house, *proxy){
		"mDNS": func(h *house, _ *proxy) { h.ask(phone, "host.local.", dns.TypeA) },
		"DNS":  func(h *house, p *proxy) { _, _ = p.Bridge.Resolve(h.Context(), host, dnsClient) },
		"Push": func(h *house, p *proxy) {
			cancel, _ := p.Bridge.Subscribe(host, dnsClient, func(*lookup.Update) {})
			h.Cleanup(cancel)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(h *house) {
				p, device := h.shareDevice(simnet.Quirks{}, printer...)
				device.Set(simnet.Printer("P", "host", "10.0.0.10")...)
				h.questionsOnA()
				pass(30 * second)
				if asked := h.questionsOnA(); slices.ContainsFunc(asked, func(name string) bool { return name == "P._ipp._tcp.local." }) {
					h.Errorf("an idle link was asked %q", asked)
				}
				ask(h, p)
				pass(3 * second)
				h.expect("b", addressTypes, "host.local. 10.0.0.10")
				h.resolves(p, "host.a.example", dns.TypeA, "10.0.0.10")
			})
		})
	}
}

func TestDeviceThatChangesWithoutTheFlushBit(t *testing.T) {
	simulate(t, func(h *house) {
		p, device := h.shareDevice(simnet.Quirks{NeverFlushes: true}, printer...)
		changed := stranger("host", "10.0.0.10")
		changed[1] = simnet.Record("P._ipp._tcp.local. 120 SRV 0 0 632 host.local.")
		device.Set(changed...)
		device.Announce()
		pass(5 * second)
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 632 host.local.", "host.local. 10.0.0.10")
		h.resolves(p, "host.a.example", dns.TypeA, "10.0.0.10")
		h.resolves(p, "P._ipp._tcp.a.example", dns.TypeSRV, "0 0 632 host.a.example.")
		h.resolves(p, "P._ipp._tcp.a.example", dns.TypeTXT, `"rp=other"`)
	})
}

func TestDeviceThatAddsAnAddressWithoutTheFlushBit(t *testing.T) {
	simulate(t, func(h *house) {
		p, device := h.shareDevice(simnet.Quirks{NeverFlushes: true}, printer...)
		unwatched := simnet.Records("nas.local. 120 A 10.0.0.20", "nas.local. 120 A 10.0.0.21")
		both := simnet.Printer("P", "host", "10.0.0.9", "10.0.0.10")
		device.Set(slices.Concat(both, unwatched)...)
		device.Announce(unwatched[0])
		pass(5 * second)
		device.Announce(both[5], unwatched[1])
		for range 50 {
			pass(second / 10)
			if held := h.cache("b", dns.TypeA); !slices.Contains(held, "host.local. 10.0.0.9") {
				h.Fatalf("b holds %q", held)
			}
		}
		h.expect("b", addressTypes, "host.local. 10.0.0.10", "host.local. 10.0.0.9")
		h.resolves(p, "nas.a.example", dns.TypeA, "10.0.0.20", "10.0.0.21")
	})
}

func TestDeviceOnTailscale(t *testing.T) {
	for subnet, own := range map[string]string{"10.0.0.0/24": "10.0.0.9", "100.70.0.0/24": "100.70.0.9"} {
		simulate(t, func(h *house) {
			const tailnet, thread = "fd7a:115c:a1e0::1", "fd11:22::9"
			p := h.proxy("a>b")
			p.Config.Zones = slices.Clone(p.Config.Zones)
			p.Config.Zones[0].Subnets = []netip.Prefix{netip.MustParsePrefix(subnet)}
			p.Bridge.Configure(p.Config)
			records := simnet.Printer("P", "host", own, "100.90.1.2", tailnet, thread)
			device := h.links["a"].Device(simnet.Quirks{}, records...)
			h.browse("_ipp._tcp.local.")
			pass(5 * second)
			h.expect("b", addressTypes, "host.local. "+own, "host.local. "+thread)
			h.resolves(p, "host.a.example", dns.TypeA, own)
			h.resolves(p, "host.a.example", dns.TypeAAAA, thread)
			device.Goodbye(records[4])
			pass(5 * second)
			h.expect("b", addressTypes, "host.local. 100.90.1.2", "host.local. "+thread, "host.local. "+tailnet)
		})
	}
}

func boxAt(address string) []wire.Record {
	return append(simnet.Records("P._ipp._tcp.local. 120 SRV 0 0 631 box.lan.", "box.lan. 120 A "+address), printer[0], printer[2])
}

func TestDeviceWhoseHostIsOutsideLocal(t *testing.T) {
	for _, quirks := range []simnet.Quirks{{}, {NoAddressAnswers: true}} {
		simulate(t, func(h *house) {
			p, device := h.shareDevice(quirks, boxAt("10.0.0.9")...)
			pass(300 * second)
			h.expectNoGoodbye(dns.TypeSRV)
			h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 box-lan.local.", "box-lan.local. 10.0.0.9")
			h.resolves(p, "P._ipp._tcp.a.example", dns.TypeSRV, "0 0 631 box-lan.a.example.")
			pass(2 * second)
			moved := boxAt("10.0.0.10")
			device.Set(moved...)
			device.Announce(moved[1], simnet.Record("bank.example. 120 A 10.0.0.10"))
			pass(3 * second)
			h.expect("b", addressTypes, "box-lan.local. 10.0.0.10")
			h.resolves(p, "box-lan.a.example", dns.TypeA, "10.0.0.10")
			device.Goodbye(moved[0])
			pass(3 * second)
			h.expect("b", reachable)
		})
	}
}

func TestAHostOutsideLocalTakesNoDevicesName(t *testing.T) {
	simulate(t, func(h *house) {
		p, _ := h.shareDevice(simnet.Quirks{}, simnet.Printer("Q", "box-lan", "10.0.0.7")...)
		h.links["a"].Device(simnet.Quirks{}, boxAt("10.0.0.9")...).Announce()
		pass(5 * second)
		h.expect("b", addressTypes, "box-lan.local. 10.0.0.7")
		h.resolves(p, "P._ipp._tcp.a.example", dns.TypeSRV, "0 0 631 box.lan.")
	})
}

func TestDeviceThatAnswersOnlyByUnicast(t *testing.T) {
	for _, quirks := range []simnet.Quirks{{OnlyUnicast: true}, {OnlyUnicast: true, NoAdditionals: true}} {
		simulate(t, func(h *house) {
			device, p := h.links["a"].Device(quirks, printer...), h.proxy("a>b")
			h.browse("_ipp._tcp.local.")
			pass(3 * second)
			h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
			pass(300 * second)
			device.Announce()
			pass(2 * second)
			if err := p.Bridge.Reconfirm(simnet.Record("P._ipp._tcp.a.example. 120 SRV 0 0 631 host.a.example."), dnsClient); err != nil {
				h.Fatal(err)
			}
			pass(300 * second)
			h.expectNoGoodbye(dns.TypeSRV)
			h.resolves(p, "host.a.example", dns.TypeA, "10.0.0.9")
		})
	}
}
