package mdns_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	ms     = time.Millisecond
	second = time.Second
)

var (
	printers = ask("_ipp._tcp.local", dns.TypePTR)
	hostA    = ask("host.local", dns.TypeA)
	stranger = netip.MustParseAddrPort("10.255.1.1:5353")
)

func ask(name string, rrtype uint16) wire.Question {
	return wire.Question{Name: wire.MustName(name), Type: rrtype}
}

// simulate runs a test on an IPv4 link in simulated time.
func simulate(t *testing.T, test func(*testing.T, *simnet.Network, *mdns.Link)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		network := simnet.NewNetwork(t)
		link := network.Link(mdns.Limits{})
		synctest.Wait()
		test(t, network, link)
	})
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func expectCached(t *testing.T, link *mdns.Link, q wire.Question, want ...string) {
	t.Helper()
	var got []string
	for _, r := range link.Lookup(q) {
		got = append(got, r.DataText())
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		t.Errorf("%v has %q, want %q", q, got, want)
	}
}

func times(sent []simnet.Sent, unit time.Duration) (at []int) {
	for _, s := range sent {
		at = append(at, int(s.At/unit))
	}
	return at
}

func inject(network *simnet.Network, from netip.AddrPort, msg *dns.Msg) {
	data, err := msg.Pack()
	if err != nil {
		panic(err)
	}
	network.Inject(mdns.Packet{Data: data, From: from, OnLink: true})
	synctest.Wait()
}

func rrs(texts ...string) (list []dns.RR) {
	for _, r := range simnet.Records(texts...) {
		rr, _ := r.RR()
		list = append(list, rr)
	}
	return list
}

func response(texts ...string) *dns.Msg {
	return &dns.Msg{MsgHdr: dns.MsgHdr{Response: true}, Answer: rrs(texts...)}
}

func query(name string, rrtype uint16, known ...string) *dns.Msg {
	return &dns.Msg{Question: []dns.Question{{Name: name, Qtype: rrtype, Qclass: dns.ClassINET}}, Answer: rrs(known...)}
}

func TestContinuousQueryIsSharedBacksOffAndStops(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		first, last := link.Watch(printers, mdns.WatchOptions{}), link.Watch(printers, mdns.WatchOptions{})
		pass(4 * second)
		first.Close()
		pass(4 * time.Hour)
		queries := network.Queries()
		want := []int{0, 1, 3, 7, 15, 31, 63, 127, 255, 511, 1023, 2047, 4095, 7695, 11295}
		if diff := cmp.Diff(want, times(queries, second)); diff != "" {
			t.Error(diff)
		}
		if want := simnet.Hex("0000 0000 0001 0000 0000 0000 04'_ipp' 04'_tcp' 05'local' 00 000c 0001"); !slices.Equal(queries[0].Data, want) {
			t.Errorf("the query is %x", queries[0].Data)
		}
		last.Close()
		pass(4 * time.Hour)
		if len(network.Queries()) > 0 || link.Stats().Questions != 0 {
			t.Error("the query outlived its last watch")
		}
	})
}

func TestSilentWhileNobodyAsks(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		link.Watch(printers, mdns.WatchOptions{Effort: mdns.Overhear})
		network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...).Announce()
		pass(119 * second)
		expectCached(t, link, hostA, "10.0.0.9")
		pass(second)
		expectCached(t, link, hostA)
		pass(2 * time.Hour)
		if len(network.Queries()) > 0 || link.Stats().Records != 0 || link.Stats().Bytes != 0 {
			t.Errorf("sent queries or kept records: %+v", link.Stats())
		}
	})
}

func TestKnownAnswersAndAdditionalRecords(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...)
		link.Watch(printers, mdns.WatchOptions{})
		pass(2 * second)
		expectCached(t, link, hostA, "10.0.0.9")
		if got := network.Queries()[1].Msg.Answer; len(got) != 1 || got[0].Header().Ttl != 4499 || got[0].Header().Class != dns.ClassINET {
			t.Errorf("known answers: %v", got)
		}
		pass(4000 * second)
		for _, q := range network.Queries() {
			if listed := len(q.Msg.Answer) > 0; listed != (q.At < 2250*second) {
				t.Errorf("at %v of 4500 s the known answers are %v", q.At, q.Msg.Answer)
			}
		}
	})
}

func TestLongKnownAnswerListsContinueWithTC(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		var records []wire.Record
		for i := range 300 {
			records = append(records, simnet.Printer(fmt.Sprint("Queue-", i), "host")[0])
		}
		network.Device(simnet.Quirks{}, records...).Announce()
		pass(second)
		link.Watch(printers, mdns.WatchOptions{})
		pass(900 * ms)
		queries, known := network.Queries(), 0
		for i, q := range queries {
			known += len(q.Msg.Answer)
			if len(q.Data) > simnet.Room || q.Msg.Truncated != (i < len(queries)-1) || (len(q.Msg.Question) > 0) != (i == 0) {
				t.Errorf("packet %d: %d bytes, TC %v, %d questions", i, len(q.Data), q.Msg.Truncated, len(q.Msg.Question))
			}
		}
		if known != 300 || len(queries) < 2 {
			t.Errorf("%d known answers in %d packets", known, len(queries))
		}
	})
}

func TestQuestionsSharePackets(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		for i := range 30 {
			link.Watch(ask(fmt.Sprintf("_t%d._tcp.local", i), dns.TypePTR), mdns.WatchOptions{})
		}
		pass(500 * ms)
		if len(network.Queries()) != 1 {
			t.Error("30 questions did not share one packet")
		}
	})
}

func TestRefreshAndExpiry(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		network.Device(simnet.Quirks{}).Announce(simnet.Record("host.local. 1000 A 10.0.0.9"))
		synctest.Wait()
		link.Watch(hostA, mdns.WatchOptions{})
		pass(999 * second)
		expectCached(t, link, hostA, "10.0.0.9")
		at := times(network.Queries(), 10*second)
		for _, percent := range []int{80, 85, 90, 95} {
			if at[0] < 80 || !slices.ContainsFunc(at, func(p int) bool { return percent <= p && p <= percent+2 }) {
				t.Fatalf("asked at %v %% of the TTL", at)
			}
		}
		pass(second)
		expectCached(t, link, hostA)
	})
}

func TestGoodbyeHasASecondOfGrace(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		for _, text := range []string{"120 A 10.0.0.1", "120 A 10.0.0.2", "0 A 10.0.0.1", "0 A 10.0.0.2"} {
			inject(network, stranger, response("host.local. "+text))
		}
		pass(999 * ms)
		expectCached(t, link, hostA, "10.0.0.1", "10.0.0.2")
		inject(network, stranger, response("HOST.local. 120 A 10.0.0.2"))
		pass(ms)
		expectCached(t, link, hostA, "10.0.0.2")
	})
}

func TestCacheFlushSparesTheLastSecond(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		device := network.Device(simnet.Quirks{})
		device.Announce(simnet.Record("host.local. 120 A 10.0.0.1"))
		pass(5 * second)
		device.Announce(simnet.Record("host.local. 120 A 10.0.0.2"))
		pass(500 * ms)
		device.Announce(simnet.Record("host.local. 120 A 10.0.0.3"))
		pass(499 * ms)
		expectCached(t, link, hostA, "10.0.0.1", "10.0.0.2", "10.0.0.3")
		pass(5 * second)
		expectCached(t, link, hostA, "10.0.0.2", "10.0.0.3")
	})
}

func TestNSECDeniesButNeverContradicts(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		w := link.Watch(ask("host.local", dns.TypeAAAA), mdns.WatchOptions{})
		pass(100 * ms)
		inject(network, stranger, response("host.local. 120 NSEC host.local. A"))
		network.Queries()
		pass(time.Minute)
		if len(network.Queries()) > 0 {
			t.Error("kept asking for what was denied")
		}
		if _, progress := w.Take(); !progress.Denied {
			t.Error("not denied")
		}
		inject(network, stranger, response("host.local. 120 AAAA fd00::1"))
		if changes, progress := w.Take(); progress.Denied || len(changes) != 1 {
			t.Errorf("the NSEC outweighed an address: %v, %+v", changes, progress)
		}
	})
}

func TestPOOF(t *testing.T) {
	const ptr = "_ipp._tcp.local. 4500 PTR P._ipp._tcp.local."
	for name, test := range map[string]struct {
		query    *dns.Msg
		gap      time.Duration
		survives bool
	}{
		"unanswered twice":        {query("_ipp._tcp.local.", dns.TypePTR), second, false},
		"one query on each stack": {query("_ipp._tcp.local.", dns.TypePTR), ms, true},
		"known answer":            {query("_ipp._tcp.local.", dns.TypePTR, ptr), second, true},
		"wants unicast":           {&dns.Msg{Question: []dns.Question{{Name: "_ipp._tcp.local.", Qtype: dns.TypePTR, Qclass: 0x8001}}}, second, true},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
				inject(network, stranger, response(ptr))
				pass(time.Minute)
				inject(network, stranger, test.query)
				pass(test.gap)
				inject(network, stranger, test.query)
				pass(8 * second)
				if len(link.Lookup(printers)) != 1 {
					t.Error("gone before ten seconds")
				}
				pass(2 * second)
				if (len(link.Lookup(printers)) == 1) != test.survives || link.Stats().QueriesSent > 0 {
					t.Errorf("cached: %v, stats: %+v", link.Lookup(printers), link.Stats())
				}
			})
		})
	}
}

func TestKnownAnswersOfOthersAreNotCached(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		inject(network, stranger, query("host.local.", dns.TypeA, "host.local. 120 A 10.0.0.1"))
		expectCached(t, link, hostA)
	})
}

func TestAnotherHostsQueryStandsForOurs(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		link.Watch(printers, mdns.WatchOptions{})
		pass(30 * second)
		inject(network, stranger, query("_ipp._tcp.local.", dns.TypePTR))
		network.Queries()
		pass(20 * second)
		if len(network.Queries()) > 0 {
			t.Error("repeated the question at 31 s")
		}
		pass(time.Minute)
		if len(network.Queries()) == 0 {
			t.Error("never asked again")
		}
	})
}

func TestAnyTypeIsCached(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		network.Device(simnet.Quirks{}, simnet.Records(`host.local. 120 TYPE65280 \# 2 abcd`, `host.local. 120 HINFO "a" "b"`)...)
		link.Watch(ask("host.local", dns.TypeANY), mdns.WatchOptions{})
		pass(time.Hour)
		expectCached(t, link, ask("host.local", dns.TypeANY), `"a" "b"`, `\# 2 abcd`)
	})
}

func TestAFloodNeitherExceedsTheRateNorStarvesOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := simnet.NewNetwork(t)
		link := network.DualStackLink(mdns.Limits{})
		network.Device(simnet.Quirks{}, simnet.Record("host.local. 5 A 10.0.0.9"), simnet.Record("late.local. 120 A 10.0.0.8"))
		kept := link.Watch(hostA, mdns.WatchOptions{Asker: netip.MustParseAddr("10.1.0.1")})
		pass(second)
		kept.Take()
		for i := range 20_000 {
			link.Watch(ask(fmt.Sprintf("junk-%d.local", i), dns.TypeA), mdns.WatchOptions{Asker: netip.MustParseAddr("10.1.0.66")})
		}
		pass(5 * second)
		link.Watch(ask("late.local", dns.TypeA), mdns.WatchOptions{Asker: netip.MustParseAddr("10.1.0.2")})
		pass(200 * ms)
		expectCached(t, link, ask("late.local", dns.TypeA), "10.0.0.8")
		for range 300 {
			pass(100 * ms)
			if changes, _ := kept.Take(); len(changes) > 0 {
				t.Fatalf("refresh was starved: %v", changes)
			}
		}
		queries := network.Queries()
		for i := 20; i < len(queries); i++ {
			if queries[i].At-queries[i-20].At < second {
				t.Fatalf("21 packets within a second, at %v", queries[i].At)
			}
		}
	})
}

func TestALiveServiceDoesNotFlapUnderLoss(t *testing.T) {
	for seed := range uint64(5) {
		simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
			network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...)
			changed := 0
			var watches []*mdns.Watch
			for _, q := range []wire.Question{printers, ask("P._ipp._tcp.local", dns.TypeSRV), hostA} {
				watches = append(watches, link.Watch(q, mdns.WatchOptions{}))
			}
			pass(second)
			network.SetLoss(0.2, seed)
			for range 3600 * 2 {
				for _, w := range watches {
					changes, _ := w.Take()
					changed += len(changes)
				}
				time.Sleep(500 * ms)
			}
			if changed != len(watches) {
				t.Errorf("seed %d: %d changes for %d records", seed, changed, len(watches))
			}
		})
	}
}

func TestCacheLimits(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		link.SetLimits(mdns.Limits{Records: 50, NameRecords: 10, NameBytes: 1000})
		for i := range 100 {
			inject(network, stranger, response(fmt.Sprintf("_x._tcp.local. 4500 PTR %d._x._tcp.local.", i), fmt.Sprintf("junk%d.local. 4500 A 10.0.0.1", i)))
		}
		if s := link.Stats(); s.Records != 50 || s.OverNameLimit != 90 || s.OverLinkLimit != 60 {
			t.Errorf("%+v", s)
		}
		network.Device(simnet.Quirks{}, simnet.Record("host.local. 120 A 10.0.0.9"))
		link.Watch(hostA, mdns.WatchOptions{})
		pass(second)
		expectCached(t, link, hostA, "10.0.0.9") // junk makes way for what is wanted

		link.Flush()
		for _, c := range "abcdefgh" {
			inject(network, stranger, response(`big.local. 120 TXT "`+strings.Repeat(string(c), 250)+`"`))
		}
		if got := len(link.Lookup(ask("big.local", dns.TypeTXT))); got != 3 {
			t.Errorf("%d large records under one name", got)
		}
	})
}

func TestOffSpecPacketsAreIgnoredAndCounted(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		good, _ := response("host.local. 120 A 10.0.0.9").Pack()
		withFlags := func(flags string) []byte { return slices.Concat(good[:2], simnet.Hex(flags), good[4:]) }
		packets := []mdns.Packet{
			{Data: good, From: netip.MustParseAddrPort("10.255.1.1:5354")},
			{Data: good, From: netip.MustParseAddrPort("203.0.113.1:5353"), Unicast: true},
			{Data: withFlags("8403"), From: stranger},
			{Data: withFlags("ac00"), From: stranger},
			{Data: good[:5], From: stranger},
		}
		for _, packet := range packets {
			network.Inject(packet)
		}
		synctest.Wait()
		if link.Stats().Ignored != uint64(len(packets)) || link.Stats().Records != 0 {
			t.Errorf("%+v", link.Stats())
		}
	})
}

func TestGoodbyeOnOneFamily(t *testing.T) {
	for _, stillThere := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			network := simnet.NewNetwork(t)
			link, records := network.DualStackLink(mdns.Limits{}), simnet.Printer("P", "host", "10.0.0.9")
			v4, v6 := network.Device(simnet.Quirks{}, records...), simnet.NewDevice(network.Socket(true), simnet.Quirks{}, records...)
			defer v6.Unplug()
			link.Watch(printers, mdns.WatchOptions{})
			pass(20 * second)
			v6.Goodbye()
			if !stillThere {
				v4.Unplug()
			}
			pass(second)
			if (len(link.Lookup(printers)) == 1) != stillThere {
				t.Errorf("still there over IPv4: %v; cached: %v", stillThere, link.Lookup(printers))
			}
		})
	}
}
