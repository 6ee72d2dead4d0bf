package mdns_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// injectAs delivers msg in the way that packet describes.
func injectAs(t *testing.T, network *simnet.Network, packet mdns.Packet, msg *dns.Msg) {
	t.Helper()
	data, err := msg.Pack()
	if err != nil {
		t.Fatal(err)
	}
	packet.Data = data
	network.Inject(packet)
	pass(0)
}

func wantingUnicast(msg *dns.Msg) *dns.Msg {
	msg.Question[0].Qclass |= 0x8000
	return msg
}

func TestWhoIsAnsweredDependsOnWhereTheyAre(t *testing.T) {
	type outcome struct{ unicast, multicast, wanted int }
	for name, test := range map[string]struct {
		packet mdns.Packet
		want   outcome
	}{
		"unicast on the link":    {mdns.Packet{From: stranger, Unicast: true, OnLink: true}, outcome{unicast: 1, wanted: 1}},
		"unicast off the link":   {mdns.Packet{From: stranger, Unicast: true}, outcome{}},
		"multicast off the link": {mdns.Packet{From: stranger}, outcome{multicast: 1, wanted: 1}},
		"one-shot on the link":   {mdns.Packet{From: oneShotAsker, OnLink: true}, outcome{unicast: 1, wanted: 1}},
		"QU from another subnet": {mdns.Packet{From: stranger, Direct: true}, outcome{multicast: 1, wanted: 1}},
		"one-shot, other subnet": {mdns.Packet{From: oneShotAsker, Direct: true}, outcome{unicast: 1, wanted: 1}},
		"one-shot off the link":  {mdns.Packet{From: oneShotAsker}, outcome{}},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
				var got outcome
				r := publishPrinter(link, mdns.ResponderOptions{Wanted: func(wire.Question, netip.Addr) { got.wanted++ }}, "10.0.0.9")
				defer r.Close()
				pass(10 * second)
				network.Responses()
				injectAs(t, network, test.packet, wantingUnicast(query("host.local.", dns.TypeA)))
				pass(2 * second)
				for _, s := range network.Responses() {
					if s.To.IsValid() {
						got.unicast++
					} else {
						got.multicast++
					}
				}
				if got != test.want {
					t.Errorf("got %+v, want %+v", got, test.want)
				}
			})
		})
	}
}

func TestOnlyQueriesWhoseAnswersWeWouldHearCountAgainstARecord(t *testing.T) {
	plain := func() *dns.Msg { return query("host.local.", dns.TypeA) }
	truncated, probe := plain(), plain()
	truncated.Truncated, probe.Ns = true, rrs("host.local. 120 A 10.0.0.8")
	usual := mdns.Packet{From: stranger, OnLink: true}
	for name, test := range map[string]struct {
		packet     mdns.Packet
		query      *dns.Msg
		first, gap time.Duration
		want       int // records left
	}{
		"plain":                 {usual, plain(), 2 * second, second, 0},
		"truncated":             {usual, truncated, 2 * second, second, 1},
		"a probe":               {usual, probe, 2 * second, second, 1},
		"for a unicast answer":  {usual, wantingUnicast(plain()), 2 * second, second, 1},
		"one-shot":              {mdns.Packet{From: oneShotAsker, OnLink: true}, plain(), 2 * second, second, 1},
		"sent to us alone":      {mdns.Packet{From: stranger, OnLink: true, Unicast: true}, plain(), 2 * second, second, 1},
		"just after the record": {usual, plain(), 500 * ms, second, 1},
		"one query sent twice":  {usual, plain(), 2 * second, 10 * ms, 1},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
				inject(network, stranger, response("host.local. 120 A 10.0.0.9"))
				for _, wait := range []time.Duration{test.first, test.gap} {
					pass(wait)
					injectAs(t, network, test.packet, test.query)
				}
				pass(20 * second)
				if got := link.Lookup(hostA); len(got) != test.want {
					t.Errorf("%v remain, want %d", got, test.want)
				}
			})
		})
	}
}

func TestNamesOutsideMulticastDNSAreNotCached(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		inject(network, stranger, response("www.example. 120 A 10.0.0.9", "host.local. 120 A 10.0.0.9"))
		expectCached(t, link, ask("www.example", dns.TypeA))
		expectCached(t, link, hostA, "10.0.0.9")
	})
}
