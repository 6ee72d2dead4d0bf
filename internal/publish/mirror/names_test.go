package mirror_test

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

func TestAnInstanceThatIsItsOwnHostKeepsItsName(t *testing.T) {
	simulate(t, func(h *house) {
		records := simnet.Printer("P", "P._ipp._tcp", "10.0.0.9")
		h.links["a"].Device(simnet.Quirks{}, records...)
		h.proxy("a>b")
		pass(5 * second)
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 P._ipp._tcp.local.", "P._ipp._tcp.local. 10.0.0.9")
	})
}

func TestOnlyTheNameThatClashesIsRenamed(t *testing.T) {
	t.Run("instance", func(t *testing.T) {
		simulate(t, func(h *house) {
			h.links["a"].Device(simnet.Quirks{}, printer...)
			h.realDeviceOnB(stranger("other", "10.2.0.9"))
			h.proxy("a>b")
			pass(10 * second)
			h.expect("b", []uint16{dns.TypeSRV}, "P (a)._ipp._tcp.local. 0 0 631 host.local.", "P._ipp._tcp.local. 0 0 631 other.local.")
		})
	})
	t.Run("host", func(t *testing.T) {
		simulate(t, func(h *house) {
			h.links["a"].Device(simnet.Quirks{}, printer...)
			h.realDeviceOnB(simnet.Printer("Q", "host", "10.2.0.9"))
			h.proxy("a>b")
			pass(10 * second)
			h.expect("b", []uint16{dns.TypeSRV}, "P._ipp._tcp.local. 0 0 631 host-a.local.", "Q._ipp._tcp.local. 0 0 631 host.local.")
		})
	})
}

func TestANameComesBackWhenItsRivalSaysGoodbye(t *testing.T) {
	for _, stay := range []time.Duration{3 * second, 10 * second, 13 * second, time.Hour} {
		simulate(t, func(h *house) {
			h.links["a"].Device(simnet.Quirks{}, printer...)
			h.proxy("a>b")
			pass(time.Minute)
			rival := h.realPrinterOnB()
			pass(stay)
			rival.Close()
			pass(15 * second)
			h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
		})
	}
}

func TestANameComesBackWhenItsRivalFallsSilent(t *testing.T) {
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, printer...)
		rival := h.links["b"].Device(simnet.Quirks{}, stranger("host", "10.2.0.9")...)
		h.proxy("a>b")
		pass(time.Hour)
		rival.Unplug()
		pass(65 * second)
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
	})
}

func TestADeviceWithALegOnBothLinksIsListedOnce(t *testing.T) {
	for _, routes := range [][]string{{"a>b"}, {"a>b", "b>a"}} {
		simulate(t, func(h *house) {
			h.links["a"].Device(simnet.Quirks{}, printer...)
			leg := h.links["b"].Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.2.0.9")...)
			h.proxy(routes...)
			pass(10 * time.Minute)
			if said := slices.Compact(h.said("b", dns.TypeA)); !slices.Equal(said, []string{"host.local. 10.2.0.9"}) {
				h.Errorf("said %q", said)
			}
			h.expect("b", []uint16{dns.TypeSRV}, "P._ipp._tcp.local. 0 0 631 host.local.")
			leg.Goodbye()
			pass(15 * second)
			h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
		})
	}
}

// reflect repeats each link's packets on the other, without the proxy's mark,
// as a reflector that reads and rewrites them does.
func (h *house) reflect(one, other string) {
	sockets := []*simnet.Socket{h.links[one].Socket(false), h.links[other].Socket(false)}
	for i, in := range sockets {
		h.Cleanup(func() { _ = in.Close() })
		go func() {
			for buf := make([]byte, 9000); ; {
				packet, err := in.Receive(buf)
				if err != nil {
					return
				}
				msg := &dns.Msg{Compress: true}
				if packet.From == in.Addr || msg.Unpack(packet.Data) != nil {
					continue
				}
				msg.Extra = slices.DeleteFunc(msg.Extra, func(rr dns.RR) bool { return rr.Header().Ttl == 0 })
				data, _ := msg.Pack()
				_ = sockets[1-i].Send(data, netip.AddrPort{})
			}
		}()
	}
}

func TestAReflectorGrowsNoNames(t *testing.T) {
	for _, routes := range [][]string{{"a>b"}, {"a>b", "b>a"}} {
		for _, late := range []time.Duration{0, time.Minute} {
			simulate(t, func(h *house) {
				device := h.links["a"].Device(simnet.Quirks{}, printer...)
				p := h.proxy(routes...)
				pass(late)
				h.reflect("a", "b")
				for range 20 {
					h.browse("_ipp._tcp.local.")
					pass(20 * second)
				}
				for _, link := range []string{"a", "b"} {
					said := slices.Concat(h.said(link, dns.TypeSRV), h.cache(link, everything...))
					if slices.ContainsFunc(said, func(line string) bool { return strings.Contains(line, "(") || strings.Contains(line, "host-") }) {
						h.Errorf("on %s: %q", link, slices.Compact(said))
					}
				}
				if len(p.links["a"].Reflectors()) != 1 {
					h.Errorf("reflectors: %v", p.links["a"].Reflectors())
				}
				device.Unplug()
				pass(3 * time.Minute)
				if copies := p.mirrors["b"].Copies(); len(copies) > 0 {
					h.Errorf("a copy keeps itself alive: %v", copies)
				}
			})
		}
	}
}

func TestAClashOfHostsNeverTakesTheServiceAway(t *testing.T) {
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, printer...)
		h.proxy("a>b")
		pass(time.Minute)
		h.listen("b")
		rival := h.realDeviceOnB(simnet.Printer("Q", "host", "10.2.0.9"))
		pass(10 * second)
		rival.Close()
		pass(15 * second)
		said := slices.DeleteFunc(h.said("b", dns.TypeSRV), func(line string) bool { return strings.Contains(line, "Q._ipp") })
		want := []string{"P._ipp._tcp.local. 0 0 631 host-a.local.", "P._ipp._tcp.local. 0 0 631 host.local."}
		if !slices.Equal(slices.Compact(said), want) {
			h.Errorf("said %q", said)
		}
	})
}

func TestAServiceReturnsUnderItsHostsOwnName(t *testing.T) {
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, printer...)
		h.proxy("a>b")
		pass(time.Minute)
		rival := h.realPrinterOnB()
		pass(time.Minute)
		rival.Close()
		h.listen("b")
		pass(15 * second)
		if said := h.said("b", dns.TypeSRV); slices.Contains(said, "P._ipp._tcp.local. 0 0 631 host-a.local.") {
			h.Errorf("said %q", said)
		}
	})
}

// A device renames itself if a reflector shows it its service on another host.
func TestAHostsOwnReflectionIsNoRival(t *testing.T) {
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, printer...)
		h.proxy("a>b")
		pass(time.Minute)
		h.listen("b")
		h.links["b"].Device(simnet.Quirks{}, printer[4]).Announce()
		pass(5 * time.Minute)
		if said := h.said("b", dns.TypeSRV); slices.ContainsFunc(said, func(line string) bool { return line != text(printer[1]) }) {
			h.Errorf("said %q", said)
		}
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
	})
}
