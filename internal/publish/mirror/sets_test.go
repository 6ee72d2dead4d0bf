package mirror_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

func queueTXTs(padding int, names ...string) (records []wire.Record, lines []string) {
	for _, name := range names {
		texts := append([]string{"rp=" + name}, slices.Repeat([]string{strings.Repeat("x", 200)}, padding)...)
		txt := wire.NewTXT(printer[2].Name, 4500, texts...)
		records, lines = append(records, txt), append(lines, text(txt))
	}
	return records, lines
}

func TestEveryTXTIsMirrored(t *testing.T) {
	for _, padding := range []int{0, 4} { // the latter takes a packet for each
		simulate(t, func(h *house) {
			device := h.links["a"].Device(simnet.Quirks{})
			h.proxy("a>b")
			for _, names := range [][]string{{"a", "b", "c", "d"}, {"a", "b", "c", "e"}, {"a", "e"}} {
				txts, want := queueTXTs(padding, names...)
				device.Set(slices.Concat(printer[:2], txts, printer[3:])...)
				device.Announce()
				pass(10 * second)
				if said := h.said("b", dns.TypeTXT); len(said) > 20 || slices.ContainsFunc(said, func(s string) bool { return !slices.Contains(want, s) }) {
					h.Fatalf("said %d TXTs for %v, or a former one", len(said), names)
				}
				h.expect("b", []uint16{dns.TypeTXT}, want...)
			}
		})
	}
}

func TestEverySRVIsMirroredWithItsHost(t *testing.T) {
	simulate(t, func(h *house) {
		more := simnet.Records("P._ipp._tcp.local. 120 SRV 0 0 632 host.local.", "P._ipp._tcp.local. 120 SRV 1 0 631 spare.local.",
			"spare.local. 120 A 10.0.0.10", "P._ipp._tcp.local. 120 SRV 2 0 631 absent.local.")
		device := h.links["a"].Device(simnet.Quirks{}, slices.Concat(printer, more)...)
		h.proxy("a>b")
		pass(10 * second)
		h.expect("b", reachable, text(printer[1]), text(more[0]), text(more[1]), text(printer[4]), text(more[2]))
		device.Set(printer...)
		device.Announce()
		pass(10 * second)
		h.expect("b", reachable, text(printer[1]), text(printer[4]))
	})
}

func TestAHostsAddressesGoTogether(t *testing.T) {
	steps := [][]string{
		{"10.0.0.9"}, {"10.0.0.9", "fd00::9"}, {"10.0.0.9", "fd00::9", "fd00::a"}, {"10.0.0.9", "fd00::a"},
		{"10.0.0.9"}, {"10.0.0.9", "fd00::9"}, {"fd00::9"},
	}
	simulate(t, func(h *house) {
		device := h.links["a"].Device(simnet.Quirks{})
		h.proxy("a>b")
		var former []wire.Record
		for _, want := range steps {
			records := simnet.Printer("P", "host", want...)
			device.Set(records...)
			gone := slices.DeleteFunc(former, func(r wire.Record) bool { return slices.Contains(records, r) })
			if len(gone) > 0 {
				device.Goodbye(gone...)
			} else {
				device.Announce()
			}
			former = records
			pass(1500 * time.Millisecond)
			h.listen("b")
			pass(1500 * time.Millisecond)
			for _, rrtype := range []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeHINFO} {
				h.ask(phone, "host.local.", rrtype)
				pass(400 * time.Millisecond)
			}
			h.browse("_ipp._tcp.local.")
			pass(10 * second)
			sent := h.listen("b")
			if len(sent) == 0 {
				h.Fatalf("nothing was said of %v", want)
			}
			for _, s := range sent {
				if got, isAboutHost := hostIn(s.Msg); isAboutHost && !slices.Equal(got, want) {
					h.Errorf("want %v in %v", want, s.Msg)
				}
			}
		}
	})
}

// hostIn returns the addresses of host.local in m, with "-" before a goodbye.
func hostIn(m *dns.Msg) (addresses []string, isAboutHost bool) {
	for _, rr := range slices.Concat(m.Answer, m.Extra) {
		r, _ := wire.FromRR(rr)
		isAboutHost = isAboutHost || rr.Header().Name == "host.local."
		if addr, ok := r.Addr(); ok && r.TTL == 0 {
			addresses = append(addresses, fmt.Sprint("-", addr))
		} else if ok {
			addresses = append(addresses, addr.String())
		}
	}
	slices.Sort(addresses)
	return addresses, isAboutHost
}
