package mirror_test

import (
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

func TestARepeatedCopyIsNoRival(t *testing.T) {
	for _, age := range []uint32{0, 7, 100} {
		simulate(t, func(h *house) {
			device := h.links["a"].Device(simnet.Quirks{}, printer...)
			h.proxy("a>b")
			pass(time.Minute)
			aged := slices.Clone(printer)
			for i := range aged {
				aged[i].TTL -= age
			}
			h.links["b"].Device(simnet.Quirks{}).Announce(aged...)
			pass(3 * second)
			h.listen("b")
			h.ask(oneShot, "P._ipp._tcp.local.", dns.TypeSRV)
			if said := h.said("b", dns.TypeSRV); !slices.Equal(said, []string{text(printer[1])}) {
				h.Errorf("aged %d s: said %q", age, said)
			}
			if age > 0 {
				device.Unplug()
				pass(5 * time.Minute)
				h.expect("b", reachable)
			}
		})
	}
}

func TestATwinThatOnlyAnnouncesEndsTheCopy(t *testing.T) {
	for _, address := range []string{"10.0.0.9", "10.2.0.9"} {
		simulate(t, func(h *house) {
			h.links["a"].Device(simnet.Quirks{}, printer...)
			p := h.proxy("a>b")
			pass(time.Minute)
			h.links["b"].Device(simnet.Quirks{}, simnet.Printer("P", "host", address)...).Announce()
			pass(time.Minute)
			if copies := p.mirrors["b"].Copies(); len(copies) != 1 || !copies[0].Local.IsRoot() {
				h.Errorf("twin at %s: %v", address, copies)
			}
		})
	}
}
