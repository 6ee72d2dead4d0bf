package mirror_test

import (
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

func TestAServiceOnAHostOutsideLocalIsMirrored(t *testing.T) {
	simulate(t, func(h *house) {
		records := simnet.Printer("P", "host")
		records[1] = simnet.Record("P._ipp._tcp.local. 120 SRV 0 0 631 cups.example.org.")
		h.links["a"].Device(simnet.Quirks{}, records...)
		h.proxy("a>b")
		pass(2 * second)
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 cups.example.org.")
	})
}

func TestAnAnnouncementIsRepeatedAndARefreshIsNot(t *testing.T) {
	simulate(t, func(h *house) {
		device := h.links["a"].Device(simnet.Quirks{}, printer...)
		h.proxy("a>b", "b>a")
		pass(time.Minute)
		h.listen("b")
		pass(time.Hour)
		if said := h.said("b", dns.TypeSRV); len(said) > 0 {
			h.Errorf("an idle hour brought %q", said)
		}
		for began := time.Now(); len(h.questionsOnA()) > 0; { // what follows a question passes for its answer
			if time.Since(began) > time.Minute {
				h.Fatal("the questions never pause")
			}
			pass(2 * second)
		}
		device.Announce()
		typesAfter := func(d time.Duration) (types []uint16) {
			pass(d)
			for _, sent := range h.listen("b") {
				for _, rr := range sent.Msg.Answer {
					if rr.Header().Name != "_services._dns-sd._udp.local." {
						types = append(types, rr.Header().Rrtype)
					}
				}
			}
			return types
		}
		types := typesAfter(second / 2)
		if slices.Equal(types, []uint16{dns.TypeA}) { // it went ahead, so the whole waits a second (RFC 6762 §6)
			types = typesAfter(second)
		}
		if want := []uint16{dns.TypePTR, dns.TypeSRV, dns.TypeTXT, dns.TypeA}; !slices.Equal(types, want) {
			h.Errorf("announced types %v, want %v", types, want)
		}
	})
}

func TestAChangeIsNoGoodbye(t *testing.T) {
	for place, change := range map[int]string{
		1: "P._ipp._tcp.local. 120 SRV 0 0 632 host.local.", 2: `P._ipp._tcp.local. 4500 TXT "s#=2"`, 4: "host.local. 120 A 10.0.0.10",
	} {
		simulate(t, func(h *house) {
			device := h.links["a"].Device(simnet.Quirks{}, printer...)
			h.proxy("a>b")
			pass(time.Minute)
			h.listen("b")
			records := slices.Clone(printer)
			records[place] = simnet.Record(change)
			device.Set(records...)
			device.Announce(records[place])
			pass(10 * second)
			if said, want := slices.Compact(h.said("b", records[place].Type)), text(records[place]); !slices.Equal(said, []string{want}) {
				h.Errorf("said %q, want only %q", said, want)
			}
		})
	}
}

func TestAQuickChangeBackEndsOnTheLastValue(t *testing.T) {
	simulate(t, func(h *house) {
		device := h.links["a"].Device(simnet.Quirks{}, printer...)
		h.proxy("a>b")
		pass(time.Minute)
		device.Announce(simnet.Record(`P._ipp._tcp.local. 4500 TXT "busy"`))
		pass(300 * time.Millisecond)
		device.Announce(printer[2])
		pass(10 * second)
		h.expect("b", []uint16{dns.TypeTXT}, text(printer[2]))
	})
}

func TestNoTXTIsInvented(t *testing.T) {
	simulate(t, func(h *house) {
		device := h.links["a"].Device(simnet.Quirks{}, slices.Concat(printer[:2], printer[3:])...)
		h.proxy("a>b")
		pass(2500 * time.Millisecond)
		h.ask(phone, "P._ipp._tcp.local.", dns.TypeTXT)
		device.Set(printer...)
		pass(10 * second)
		if said := slices.Compact(h.said("b", dns.TypeTXT)); !slices.Equal(said, []string{text(printer[2])}) {
			h.Errorf("said %q", said)
		}
	})
}

// A client drops a record after queries that neither list it nor get it as an
// answer (RFC 6762 §10.5).
func TestOurOwnQueriesListTheCopies(t *testing.T) {
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, printer...)
		p := h.proxy("a>b")
		pass(time.Minute)
		h.listen("b")
		cancel, err := p.Bridge.Subscribe(wire.Question{Name: wire.MustName("_ipp._tcp.b.example"), Type: dns.TypePTR}, lookup.Client{}, func(u *lookup.Update) {
			if len(u.Changes) > 0 {
				h.Errorf("a copy reached the zone: %v", u.Changes)
			}
		})
		if err != nil {
			h.Fatal(err)
		}
		defer cancel()
		pass(time.Minute)
		queries := h.links["b"].Queries()
		if len(queries) == 0 || slices.ContainsFunc(queries, func(s simnet.Sent) bool { return len(s.Msg.Answer) != 1 }) {
			h.Errorf("queries: %v", queries)
		}
	})
}

func TestAURLInTheZonesDomainIsTheDevicesOwn(t *testing.T) {
	simulate(t, func(h *house) {
		const txt = `"a=https://portal.a.example/p" "b=http://host.a.example/" "c=http://other.local/"`
		h.links["a"].Device(simnet.Quirks{}, slices.Concat(printer[:2], printer[3:], simnet.Records("P._ipp._tcp.local. 4500 TXT "+txt))...)
		h.proxy("a>b")
		pass(5 * second)
		h.expect("b", []uint16{dns.TypeTXT}, "P._ipp._tcp.local. "+txt)
	})
}
