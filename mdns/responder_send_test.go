package mdns_test

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// device returns the groups of printer Pi on host hi.
func device(i int) (host, service mdns.Group) {
	records := simnet.Printer(fmt.Sprint("P", i), fmt.Sprint("h", i), fmt.Sprintf("10.0.%d.%d", i/250, 1+i%250))
	return mdns.Group{Name: records[4].Name, Unique: records[4:]},
		mdns.Group{Name: records[1].Name, Unique: records[1:3], Shared: []wire.Record{records[0], records[3]}}
}

func publishDevices(r *mdns.Responder, count int) {
	for i := range count {
		host, service := device(i)
		r.Publish(host)
		r.Publish(service)
	}
}

// story returns the types in a packet in their order, without those that
// describe no one device.
func story(m *dns.Msg) string {
	var names []string
	for _, rr := range slices.Concat(m.Answer, m.Extra) {
		h := rr.Header()
		if h.Rrtype != dns.TypeNSEC && !strings.HasPrefix(h.Name, "_s") {
			names = append(names, dns.Type(h.Rrtype).String())
		}
	}
	return strings.Join(names, " ")
}

func expectStories(t *testing.T, sent []simnet.Sent, count int, want string) {
	t.Helper()
	if len(sent) != count {
		t.Errorf("%d packets, want %d", len(sent), count)
	}
	for _, s := range sent {
		if got := story(s.Msg); got != want {
			t.Errorf("%q, want %q: %v", got, want, s.Msg)
		}
	}
}

func TestEachDeviceHasItsOwnPacketInOrder(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		r := mdns.NewResponder(link, mdns.ResponderOptions{Proxy: true})
		defer r.Close()
		publishDevices(r, 20)
		pass(10 * second)
		expectStories(t, network.Responses(), 40, "PTR SRV TXT A")
		inject(network, stranger, query("_ipp._tcp.local.", dns.TypePTR))
		pass(second)
		expectStories(t, network.Responses(), 20, "PTR SRV TXT A")
	})
}

func TestAnnounceRepeatsADeviceWithoutProbing(t *testing.T) {
	established(t, func(t *testing.T, network *simnet.Network, r *mdns.Responder) {
		r.Announce(wire.MustName("unknown.local"))
		r.Announce(hostA.Name)
		r.Announce(wire.MustName("p._IPP._tcp.local"))
		pass(time.Minute)
		sent := ours(network)
		expectStories(t, sent, 2, "PTR SRV TXT A")
		if got := times(sent, ms); !slices.Equal(got, []int{10_000, 11_000}) {
			t.Errorf("announced at %v", got)
		}
		for range 25 {
			r.Announce(hostA.Name)
			pass(100 * ms)
		}
		if got := times(ours(network), ms); !slices.Equal(got, []int{70_000, 71_000, 72_000}) {
			t.Errorf("a restless device was announced at %v", got)
		}
	})
}

func TestAReplacedRecordGetsNoGoodbye(t *testing.T) {
	for _, gap := range []time.Duration{0, 300 * ms, 5 * second} {
		simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
			observer, r := network.Link(mdns.Limits{}), mdns.NewResponder(link, mdns.ResponderOptions{})
			defer r.Close()
			publishDevices(r, 1)
			pass(10 * second)
			host, service := device(0)
			for _, state := range []string{"1", "2", "1", "3"} {
				service.Unique = []wire.Record{service.Unique[0], wire.NewTXT(service.Name, 4500, "s#="+state)}
				host.Unique = simnet.Records("h0.local. 120 A 10.0.9." + state)
				r.Publish(service)
				r.Publish(host)
				pass(gap)
			}
			pass(5 * second)
			for _, s := range ours(network) {
				if slices.ContainsFunc(s.Msg.Answer, func(rr dns.RR) bool { return rr.Header().Ttl == 0 }) {
					t.Errorf("a goodbye: %v", s.Msg)
				}
			}
			expectCached(t, observer, ask("P0._ipp._tcp.local", dns.TypeTXT), `"s#=3"`)
			expectCached(t, observer, ask("h0.local", dns.TypeA), "10.0.9.3")
		})
	}
}

func TestAGoodbyeCoversWhatWasJustReplaced(t *testing.T) {
	for gap, goodbyes := range map[time.Duration]int{0: 1, 500 * ms: 2, 5 * second: 1} {
		simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
			observer, r := network.Link(mdns.Limits{}), mdns.NewResponder(link, mdns.ResponderOptions{})
			defer r.Close()
			publishDevices(r, 1)
			pass(2100 * ms) // just after the second announcement
			host, _ := device(0)
			r.Announce(host.Name)
			pass(second)
			host.Unique = simnet.Records("h0.local. 120 A 10.0.9.9")
			r.Publish(host)
			time.Sleep(gap)
			r.Withdraw(host.Name)
			pass(5 * second)
			expectCached(t, observer, ask("h0.local", dns.TypeA))
			gone := map[string]bool{}
			for _, s := range ours(network) {
				for _, rr := range s.Msg.Answer {
					if a, ok := rr.(*dns.A); ok && a.Hdr.Ttl == 0 {
						gone[a.A.String()] = true
					}
				}
			}
			if len(gone) != goodbyes {
				t.Errorf("withdrawn after %v: goodbyes for %v", gap, gone)
			}
		})
	}
}

func TestOurOwnQueriesListOrGetOurRecords(t *testing.T) {
	for _, q := range []wire.Question{
		printers, ask("_ipp._tcp.local", dns.TypeANY), ask("_services._dns-sd._udp.local", dns.TypePTR),
		ask("P0._ipp._tcp.local", dns.TypeSRV), ask("P0._ipp._tcp.local", dns.TypeANY), ask("h0.local", dns.TypeA),
	} {
		for _, devices := range []int{1, 200} { // the longer list takes several packets
			synctest.Test(t, func(t *testing.T) {
				network := simnet.NewNetwork(t)
				link := network.DualStackLink(mdns.Limits{})
				r := mdns.NewResponder(link, mdns.ResponderOptions{Proxy: true})
				defer r.Close()
				publishDevices(r, devices)
				pass(time.Minute)
				var cached []dns.RR
				for _, s := range network.Responses() {
					cached = append(cached, s.Msg.Answer...)
				}
				cached = slices.DeleteFunc(dns.Dedup(cached, nil), func(rr dns.RR) bool {
					return !q.Name.Equal(wire.MustName(rr.Header().Name)) || q.Type != dns.TypeANY && q.Type != rr.Header().Rrtype
				})
				link.Watch(q, mdns.WatchOptions{})
				pass(50 * second)
				sent, queries := ours(network), 0
				for i, s := range sent {
					if len(s.Msg.Question) > 0 {
						queries++
						expectMentioned(t, cached, sent[i:])
					}
				}
				if len(cached) == 0 || queries < 8 {
					t.Errorf("%v: %d records, %d queries", q, len(cached), queries)
				}
			})
		}
	}
}

// expectMentioned checks that the query that sent begins with lists each record
// or gets it, in its own address family (§10.5).
func expectMentioned(t *testing.T, records []dns.RR, sent []simnet.Sent) {
	t.Helper()
	mentioned := map[string]bool{}
	for _, s := range sent {
		if s.From == sent[0].From && s.At-sent[0].At < 1200*ms {
			for _, rr := range s.Msg.Answer {
				mentioned[rr.String()] = true
			}
		}
	}
	for _, rr := range records {
		if !mentioned[rr.String()] {
			t.Fatalf("the query at %v neither lists nor gets %v", sent[0].At, rr)
		}
	}
}

func TestSendingIsPaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const devices, bytesPerSecond, headers = 1000, 2_000_000 / 8, 62
		network := simnet.NewNetwork(t)
		r := mdns.NewResponder(network.DualStackLink(mdns.Limits{}), mdns.ResponderOptions{Proxy: true})
		publishDevices(r, devices)
		pass(30 * second)
		inject(network, stranger, query("_ipp._tcp.local.", dns.TypePTR))
		pass(10 * second)
		r.Close()

		var idleAt time.Duration // of a link of 2 Mbit/s
		var answers, goodbyes int
		for _, s := range ours(network) {
			idleAt = max(idleAt, s.At) + time.Duration(len(s.Data)+headers)*second/bytesPerSecond
			if idleAt-s.At > 150*ms {
				t.Fatalf("the packet at %v waits %v for the link", s.At, idleAt-s.At)
			}
			for _, rr := range s.Msg.Answer {
				switch h := rr.Header(); {
				case h.Name != "_ipp._tcp.local.":
				case h.Ttl == 0:
					goodbyes++
				default:
					answers++
				}
			}
		}
		// Two announcements and one goodbye in each family, and the answer.
		if answers != 5*devices || goodbyes != 2*devices {
			t.Errorf("%d PTRs and %d goodbyes", answers, goodbyes)
		}
	})
}

func TestLongTXTsDoNotHoldUpProbing(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		const devices = 100
		r := mdns.NewResponder(link, mdns.ResponderOptions{Proxy: true})
		defer r.Close()
		for i := range devices {
			host, service := device(i)
			service.Unique[1] = wire.NewTXT(service.Name, 4500, strings.Repeat("a", 150), strings.Repeat("b", 150))
			r.Publish(host)
			r.Publish(service)
		}
		pass(1300 * ms)
		expectStories(t, network.Responses(), devices, "PTR SRV TXT A")
	})
}

func TestOneNameDoesNotWaitForALongQueue(t *testing.T) {
	const devices = 1000
	for name, fill := range map[string]func(*simnet.Network, *mdns.Responder){
		"of answers": func(network *simnet.Network, _ *mdns.Responder) {
			inject(network, stranger, query("_ipp._tcp.local.", dns.TypePTR))
		},
		"of announcements": func(_ *simnet.Network, r *mdns.Responder) {
			for i := range devices {
				_, service := device(i)
				r.Announce(service.Name)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
				r := mdns.NewResponder(link, mdns.ResponderOptions{Proxy: true})
				defer r.Close()
				publishDevices(r, devices)
				pass(30 * second)
				network.Responses()
				fill(network, r)
				pass(200 * ms)
				sent, waiting := ours(network), 0
				for hasOwner(sent, fmt.Sprintf("h%d.local.", waiting)) {
					waiting++
				}
				// The first may be due anyway, so ask for several.
				for i := waiting; i < devices; i += 97 {
					host := fmt.Sprintf("h%d.local.", i)
					inject(network, stranger, query(host, dns.TypeA))
					pass(20 * ms)
					sent = append(sent, ours(network)...)
					if !hasOwner(sent, host) {
						t.Errorf("no answer for %s", host)
					}
				}
			})
		})
	}
}

func hasOwner(sent []simnet.Sent, name string) bool {
	return slices.ContainsFunc(sent, func(s simnet.Sent) bool {
		return slices.ContainsFunc(slices.Concat(s.Msg.Answer, s.Msg.Extra), func(rr dns.RR) bool { return rr.Header().Name == name })
	})
}

// A gatedSocket sends a packet for each value that its gate yields.
type gatedSocket struct {
	mdns.Socket
	gate chan struct{}
}

func (s gatedSocket) Send(data []byte, to netip.AddrPort) error {
	<-s.gate
	return s.Socket.Send(data, to)
}

func TestABlockedSocketDoesNotBlockReceiving(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const devices = 500 // of two groups each
		network, link := simnet.NewNetwork(t), mdns.NewLink(mdns.Limits{})
		socket := gatedSocket{network.Socket(false), make(chan struct{})}
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go func() { _ = link.Run(ctx, socket) }()
		r := mdns.NewResponder(link, mdns.ResponderOptions{Proxy: true, Wanted: func(wire.Question, netip.Addr) {}})
		defer r.Close()
		publishDevices(r, devices)
		for round := range 20 {
			for range 20 {
				socket.gate <- struct{}{}
			}
			pass(second)
			inject(network, stranger, query("h0.local.", dns.TypeA))
			inject(network, oneShotAsker, query("h0.local.", dns.TypeA))
			name := fmt.Sprintf("new%d.local.", round)
			inject(network, stranger, response(name+" 120 A 10.1.0.1"))
			expectCached(t, link, ask(name, dns.TypeA), "10.1.0.1")
		}
		close(socket.gate)
		pass(time.Minute)
		sent := network.Responses()
		for i := range devices {
			if !hasOwner(sent, fmt.Sprintf("P%d._ipp._tcp.local.", i)) {
				t.Fatalf("P%d was never announced", i)
			}
		}
	})
}
