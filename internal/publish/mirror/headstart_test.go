package mirror_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

func TestAHostIsProbedForWhileItsSourceIsAsked(t *testing.T) {
	const ms = time.Millisecond
	for _, asker := range []netip.AddrPort{phone, oneShot} {
		for delay, due := range map[time.Duration]time.Duration{300 * ms: 750 * ms, 1000 * ms: 1000 * ms, 20 * second: 20750 * ms} {
			simulate(t, func(h *house) {
				h.hosts = []string{"host"}
				h.proxy("a>b")
				pass(time.Minute)
				h.ask(asker, "host.local.", dns.TypeA)
				time.AfterFunc(delay, func() { h.links["a"].Device(simnet.Quirks{}, printer[4]).Announce() })
				pass(due - ms)
				h.expect("b", addresses)
				pass(30*ms + delay/50)
				h.expect("b", addresses, text(printer[4]))
			})
		}
	}
}

func TestAnOwnerThatAnswersTheFirstProbeKeepsItsName(t *testing.T) {
	simulate(t, func(h *house) {
		h.hosts = []string{"host"}
		h.proxy("a>b")
		pass(time.Minute)
		h.ask(phone, "host.local.", dns.TypeA)
		h.listen("b")
		h.links["b"].Device(simnet.Quirks{}, simnet.Record("host.local. 120 A 10.2.0.9"))
		pass(second)
		h.links["a"].Device(simnet.Quirks{}, printer[4]).Announce()
		pass(5 * second)
		if said := slices.Compact(h.said("b", dns.TypeA)); !slices.Equal(said, []string{"host.local. 10.2.0.9"}) {
			h.Errorf("said %q", said)
		}
	})
}

func TestAbsentNamesCauseFewProbes(t *testing.T) {
	simulate(t, func(h *house) {
		h.hosts = []string{"*"}
		h.proxy("a>b")
		for i := range 200 {
			h.ask(phone, fmt.Sprintf("x%d.local.", i), dns.TypeA)
			pass(45 * time.Millisecond)
		}
		pass(time.Minute)
		sent := h.links["b"].Take(func(s simnet.Sent) bool { return s.From != phone })
		if len(sent) > 24 || slices.ContainsFunc(sent, func(s simnet.Sent) bool { return s.Msg.Response }) {
			h.Errorf("%d packets, or a response", len(sent))
		}
	})
}

func TestAnAskerOfAbsentNamesGetsItsHeadStartsBack(t *testing.T) {
	simulate(t, func(h *house) {
		h.hosts = []string{"*"}
		h.proxy("a>b")
		for i := range 20 {
			h.ask(phone, fmt.Sprintf("x%d.local.", i), dns.TypeA)
		}
		pass(time.Minute)
		h.ask(phone, "host.local.", dns.TypeA)
		pass(600 * time.Millisecond)
		h.links["a"].Device(simnet.Quirks{}, printer[4]).Announce()
		pass(300 * time.Millisecond) // too short for probes that begin only now
		h.expect("b", addresses, text(printer[4]))
	})
}
