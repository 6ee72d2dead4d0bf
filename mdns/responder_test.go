package mdns_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

const printerPTR = "_ipp._tcp.local. 4500 PTR P._ipp._tcp.local."

func publishPrinter(link *mdns.Link, options mdns.ResponderOptions, address string) *mdns.Responder {
	r, records := mdns.NewResponder(link, options), simnet.Printer("P", "host", address)
	r.Publish(mdns.Group{Name: records[4].Name, Unique: records[4:]})
	r.Publish(mdns.Group{Name: records[1].Name, Unique: records[1:3], Shared: []wire.Record{records[0], records[3]}})
	return r
}

// established runs a test against a responder that has long had its names.
func established(t *testing.T, test func(*testing.T, *simnet.Network, *mdns.Responder)) {
	t.Helper()
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		r := publishPrinter(link, mdns.ResponderOptions{}, "10.0.0.9")
		defer r.Close()
		pass(10 * second)
		network.Responses()
		test(t, network, r)
	})
}

func types(section []dns.RR) (names []string) {
	for _, rr := range section {
		names = append(names, dns.Type(rr.Header().Rrtype).String())
	}
	slices.Sort(names)
	return names
}

func ours(network *simnet.Network) []simnet.Sent {
	return network.Take(func(s simnet.Sent) bool { return s.From.Addr() != stranger.Addr() })
}

func TestProbeAnnounceGoodbye(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		r := publishPrinter(link, mdns.ResponderOptions{}, "10.0.0.9")
		pass(time.Hour)
		sent := ours(network)
		if len(sent) != 5 || sent[0].At > 250*ms {
			t.Fatalf("sent at %v ms", times(sent, ms))
		}
		for i, offset := range []time.Duration{0, 250 * ms, 500 * ms, 750 * ms, 1750 * ms} {
			m := sent[i].Msg
			if sent[i].At-sent[0].At != offset || m.Response != (i >= 3) {
				t.Errorf("packet %d after %v: %v", i, sent[i].At-sent[0].At, m)
			}
			if i < 3 && (len(m.Question) != 2 || m.Question[0].Qtype != dns.TypeANY || !slices.Equal(types(m.Ns), []string{"A", "SRV", "TXT"})) {
				t.Errorf("probe: %v", m)
			}
		}
		for _, rr := range sent[3].Msg.Answer {
			if flush := rr.Header().Class == 0x8001; flush == (rr.Header().Rrtype == dns.TypePTR) {
				t.Errorf("cache-flush bit of %v", rr)
			}
		}
		r.Close()
		goodbye := ours(network)[0].Msg.Answer
		if len(goodbye) < 5 || slices.ContainsFunc(goodbye, func(rr dns.RR) bool { return rr.Header().Ttl != 0 }) {
			t.Errorf("goodbye: %v", goodbye)
		}
	})
}

func TestAnswers(t *testing.T) {
	unicast := query("host.local.", dns.TypeA)
	unicast.Question[0].Qclass |= 0x8000
	for name, test := range map[string]struct {
		query                *dns.Msg
		earliest, latest     time.Duration
		answers, additionals []string
		unicast              bool
	}{
		"shared":             {query("_ipp._tcp.local.", dns.TypePTR), 20 * ms, 120 * ms, []string{"PTR"}, []string{"A", "NSEC", "SRV", "TXT"}, false},
		"unique":             {query("HOST.local.", dns.TypeA), 0, 0, []string{"A"}, []string{"NSEC"}, false},
		"any":                {query("P._ipp._tcp.local.", dns.TypeANY), 0, 0, []string{"SRV", "TXT"}, []string{"A", "NSEC"}, false},
		"absent type":        {query("host.local.", dns.TypeAAAA), 0, 0, []string{"NSEC"}, []string{"A"}, false},
		"types":              {query("_services._dns-sd._udp.local.", dns.TypePTR), 20 * ms, 120 * ms, []string{"PTR"}, nil, false},
		"stale known answer": {query("host.local.", dns.TypeA, "host.local. 59 A 10.0.0.9"), 0, 0, []string{"A"}, []string{"NSEC"}, false},
		"QU":                 {unicast, 0, 0, []string{"A"}, []string{"NSEC"}, true},
		"known answer":       {query: query("_ipp._tcp.local.", dns.TypePTR, printerPTR)},
		"someone else's":     {query: query("other.local.", dns.TypeA)},
	} {
		t.Run(name, func(t *testing.T) {
			established(t, func(t *testing.T, network *simnet.Network, _ *mdns.Responder) {
				inject(network, stranger, test.query)
				pass(5 * second)
				sent := ours(network)
				if len(sent) != min(1, len(test.answers)) {
					t.Fatalf("%d responses", len(sent))
				}
				for _, s := range sent {
					delay := s.At - 10*second
					onTime := test.earliest <= delay && delay <= test.latest
					wellFormed := s.To.IsValid() == test.unicast && len(s.Msg.Question) == 0 && s.Msg.Authoritative
					if !onTime || !wellFormed ||
						!slices.Equal(types(s.Msg.Answer), test.answers) || !slices.Equal(types(s.Msg.Extra), test.additionals) {
						t.Errorf("after %v, to %v: %v", delay, s.To, s.Msg)
					}
				}
			})
		})
	}
}

func TestARecordIsMulticastAtMostOnceASecond(t *testing.T) {
	established(t, func(t *testing.T, network *simnet.Network, _ *mdns.Responder) {
		for range 25 {
			inject(network, stranger, query("host.local.", dns.TypeA))
			pass(100 * ms)
		}
		if got := times(ours(network), ms); !slices.Equal(got, []int{10_000, 11_000, 12_000}) {
			t.Errorf("answered at %v", got)
		}
	})
}

func TestPendingAnswersAreSuppressed(t *testing.T) {
	established(t, func(t *testing.T, network *simnet.Network, _ *mdns.Responder) {
		inject(network, stranger, query("_ipp._tcp.local.", dns.TypePTR))
		inject(network, stranger, response(printerPTR))
		pass(5 * second)
		if len(ours(network)) > 0 {
			t.Error("repeated another responder's answer")
		}
		truncated := query("_ipp._tcp.local.", dns.TypePTR)
		truncated.Truncated = true
		inject(network, stranger, truncated)
		pass(399 * ms)
		inject(network, stranger, &dns.Msg{Answer: rrs(printerPTR)})
		pass(5 * second)
		if len(ours(network)) > 0 {
			t.Error("did not wait for the rest of the known answers")
		}
		inject(network, stranger, query("_ipp._tcp.local.", dns.TypePTR))
		pass(5 * second)
		if len(ours(network)) == 0 {
			t.Error("did not answer when nobody else had")
		}
	})
}

func TestLegacyUnicast(t *testing.T) {
	established(t, func(t *testing.T, network *simnet.Network, _ *mdns.Responder) {
		from, q := netip.AddrPortFrom(stranger.Addr(), 40000), query("P._ipp._tcp.local.", dns.TypeSRV)
		q.Id = 77
		inject(network, from, q)
		s := ours(network)[0]
		echoesQuery := s.Msg.Id == 77 && len(s.Msg.Question) == 1
		if header := s.Msg.Answer[0].Header(); s.To != from || !echoesQuery || header.Ttl != 10 || header.Class != dns.ClassINET {
			t.Errorf("to %v: %v", s.To, s.Msg)
		}
	})
}

func TestAnotherRespondersGoodbyeIsCorrected(t *testing.T) {
	established(t, func(t *testing.T, network *simnet.Network, _ *mdns.Responder) {
		inject(network, stranger, response("_ipp._tcp.local. 0 PTR P._ipp._tcp.local."))
		pass(500 * ms)
		if len(ours(network)) != 1 {
			t.Error("did not rescue the record")
		}
	})
}

func TestConflicts(t *testing.T) {
	for name, test := range map[string]struct {
		headStart    time.Duration
		firstIsProxy bool
		wantLoser    string
	}{
		"the holder defends":          {10 * second, false, "10.0.0.200"},
		"later data wins a tie":       {0, false, "10.0.0.1"},
		"a proxy yields though first": {10 * second, true, "10.0.0.1"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				network, losers := simnet.NewNetwork(t), make(chan string, 8)
				for i, address := range []string{"10.0.0.1", "10.0.0.200"} {
					link := network.Link(mdns.Limits{})
					synctest.Wait()
					defer publishPrinter(link, mdns.ResponderOptions{Proxy: i == 0 && test.firstIsProxy, Lost: func(name wire.Name, _ bool) {
						if name == hostA.Name {
							losers <- address
						}
					}}, address).Close()
					pass(test.headStart)
				}
				pass(time.Minute)
				if len(losers) != 1 || <-losers != test.wantLoser {
					t.Errorf("%s should have lost the name, and only it", test.wantLoser)
				}
			})
		})
	}
}

func TestWhatAProxySendsIsNotCached(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		defer publishPrinter(network.Link(mdns.Limits{}), mdns.ResponderOptions{Proxy: true}, "10.0.0.9").Close()
		link.Watch(printers, mdns.WatchOptions{})
		pass(time.Minute)
		if len(network.Responses()) == 0 || link.Stats().Records != 0 {
			t.Errorf("%+v", link.Stats())
		}
	})
}

func TestLargeResponsesFitThePacket(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		observer := network.Link(mdns.Limits{})
		r := mdns.NewResponder(link, mdns.ResponderOptions{})
		defer r.Close()
		for i := range 200 {
			records := simnet.Printer(fmt.Sprint("Queue-", i), "host")
			r.Publish(mdns.Group{Name: records[1].Name, Unique: records[1:3], Shared: records[:1]})
		}
		pass(5 * second)
		if slices.ContainsFunc(ours(network), func(s simnet.Sent) bool { return len(s.Data) > simnet.Room }) || len(observer.Lookup(printers)) != 200 {
			t.Errorf("a packet was too large, or only %d queues arrived", len(observer.Lookup(printers)))
		}
	})
}

func TestAUniqueSetGoesOutWhole(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		r := mdns.NewResponder(link, mdns.ResponderOptions{})
		defer r.Close()
		for i := range 40 {
			records := simnet.Printer(fmt.Sprint("P", i), fmt.Sprint("h", i), "fd00::1", "fd00::2", "fd00::3")
			r.Publish(mdns.Group{Name: records[4].Name, Unique: records[4:]})
			r.Publish(mdns.Group{Name: records[1].Name, Unique: records[1:3], Shared: records[:1]})
		}
		pass(10 * second)
		network.Responses()
		for _, q := range []*dns.Msg{query("_ipp._tcp.local.", dns.TypePTR), query("h0.local.", dns.TypeAAAA, "h0.local. 120 AAAA fd00::1")} {
			inject(network, stranger, q)
			pass(2 * second)
		}
		for _, s := range ours(network) {
			members := map[string]int{}
			for _, rr := range slices.Concat(s.Msg.Answer, s.Msg.Extra) {
				if rr.Header().Rrtype == dns.TypeAAAA {
					members[rr.Header().Name]++
				}
			}
			for name, count := range members {
				if count != 3 {
					t.Errorf("%d of the 3 addresses of %s", count, name)
				}
			}
		}
	})
}

func TestAProxySaysNoGoodbyeToARecordThatADeviceHolds(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		const held, ownOnly = "10.0.0.9", "10.0.0.8"
		r := mdns.NewResponder(link, mdns.ResponderOptions{Proxy: true})
		defer r.Close()
		r.Publish(mdns.Group{Name: hostA.Name, Unique: simnet.Records("host.local. 120 A "+held, "host.local. 120 A "+ownOnly)})
		pass(10 * second)
		network.Responses()
		inject(network, stranger, response("host.local. 120 A "+held))
		pass(10 * second)
		var withdrawn []string
		for _, s := range ours(network) {
			for _, rr := range s.Msg.Answer {
				if a, ok := rr.(*dns.A); ok && a.Hdr.Ttl == 0 {
					withdrawn = append(withdrawn, a.A.String())
				}
			}
		}
		if !slices.Equal(slices.Compact(withdrawn), []string{ownOnly}) {
			t.Errorf("said goodbye to %v", withdrawn)
		}
	})
}
