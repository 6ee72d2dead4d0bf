package bridge_test

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
)

// statements subscribes, and returns a check of the statements since the last check.
func (w *world) statements(text string) func(want ...string) {
	var mu sync.Mutex
	var got []string
	cancel, err := w.bridge.Subscribe(question(text), w.client, func(u *lookup.Update) {
		mu.Lock()
		defer mu.Unlock()
		if len(u.Current) == 0 {
			return
		}
		line := fmt.Sprint(u.Announced)
		for _, r := range u.Current {
			rr, _ := r.RR()
			line += " " + dns.Field(rr, dns.NumField(rr))
		}
		got = append(got, line)
	})
	if err != nil {
		w.Fatal(err)
	}
	w.Cleanup(cancel)
	return func(want ...string) {
		w.Helper()
		w.pass(100 * ms)
		mu.Lock()
		defer mu.Unlock()
		if !slices.Equal(got, want) {
			w.Errorf("%s: statements %q, want %q", text, got, want)
		}
		got = nil
	}
}

func (w *world) injectFrom(sender string, msg dns.Msg) {
	data, err := msg.Pack()
	if err != nil {
		w.Fatal(err)
	}
	w.network.Inject(mdns.Packet{Data: data, From: netip.MustParseAddrPort(sender + ":5353")})
	w.pass(0)
}

func TestAnnouncementsAreToldFromAnswers(t *testing.T) {
	simulate(t, func(w *world) {
		device := w.device(printer()...)
		stated := w.statements("P._ipp._tcp.iot.example SRV")
		w.pass(10 * time.Minute) // with several refreshes
		stated()
		w.injectFrom("10.0.0.77", dns.Msg{Question: []dns.Question{{Name: "_ipp._tcp.local.", Qtype: dns.TypePTR, Qclass: 1}}})
		device.Announce() // an answer with everything in its first section
		stated()
		w.pass(5 * second)
		device.Announce()
		stated("true host.iot.example.")
		device.Goodbye()
		w.pass(500 * ms)
		device.Announce(printer()...)
		stated("true host.iot.example.")
	})
}

func TestOnlyTheProberAnnouncesAfterAProbe(t *testing.T) {
	simulate(t, func(w *world) {
		stated := w.statements("host.iot.example A")
		w.pass(10 * second)
		rr, _ := simnet.Record("host.local. 120 A 10.0.0.9").RR()
		response := dns.Msg{MsgHdr: dns.MsgHdr{Response: true}, Answer: []dns.RR{rr}}
		w.injectFrom("10.0.0.9", dns.Msg{Question: []dns.Question{{Name: "host.local.", Qtype: dns.TypeANY, Qclass: 1}}, Ns: []dns.RR{rr}})
		w.injectFrom("10.0.0.77", response)
		stated()
		w.injectFrom("10.0.0.9", response)
		stated("true 10.0.0.9")
	})
}

func TestReplacedAndRevivedRecordsAreStated(t *testing.T) {
	simulate(t, func(w *world) {
		const txt = "P._ipp._tcp.local. 4500 TXT "
		device := w.device(simnet.Record(txt + "s=1"))
		stated := w.statements("P._ipp._tcp.iot.example TXT")
		w.pass(5 * second)
		answer := func(text string) {
			device.Set(simnet.Record(txt + text))
			w.link.Ask(question("P._ipp._tcp.local TXT"))
		}
		answer("s=2")
		stated("false s=2")
		answer("s=1")
		stated("false s=2 s=1") // s=2 is too young to be flushed
		w.pass(5 * second)
		device.Announce(simnet.Record(txt + "s=3"))
		stated("true s=3")
	})
}
