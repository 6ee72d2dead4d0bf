package mdns_test

import (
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

// A reflection is a source link, and what a proxy has sent on another link.
type reflection struct {
	network, other *simnet.Network
	source         *mdns.Link
	sent           []simnet.Sent
	found          chan netip.Addr
}

func simulateCopy(t *testing.T, test func(*testing.T, reflection)) {
	t.Helper()
	simulate(t, func(t *testing.T, network *simnet.Network, source *mdns.Link) {
		other, copies, found := simnet.NewNetwork(t), new(mdns.Copies), make(chan netip.Addr, 100)
		target := other.Link(mdns.Limits{})
		source.Recognise(copies, func(addr netip.Addr) { found <- addr })
		target.Recognise(copies, nil)
		r := mdns.NewResponder(target, mdns.ResponderOptions{Proxy: true})
		defer r.Close()
		r.Publish(mdns.Group{Name: hostA.Name, Unique: simnet.Records("host.local. 119 A 10.0.0.9")})
		pass(5 * second)
		test(t, reflection{network, other, source, ours(other), found})
	})
}

func (r reflection) repeat(s simnet.Sent) {
	r.network.Inject(mdns.Packet{Data: s.Data, From: stranger, OnLink: true})
	synctest.Wait()
}

// rebuild forwards the records alone, as Avahi does.
func (r reflection) rebuild(s simnet.Sent) {
	m := s.Msg.Copy()
	m.Extra = nil
	inject(r.network, stranger, m)
}

func TestAReflectorIsNamedAndItsCopiesAreIgnored(t *testing.T) {
	for name, test := range map[string]struct {
		forward    func(reflection, simnet.Sent)
		probesOnly bool
	}{
		"whole packets":  {reflection.repeat, false},
		"records":        {reflection.rebuild, false},
		"probes rebuilt": {reflection.rebuild, true},
	} {
		t.Run(name, func(t *testing.T) {
			simulateCopy(t, func(t *testing.T, r reflection) {
				lost := make(chan wire.Name, 10)
				responder := mdns.NewResponder(r.source, mdns.ResponderOptions{Proxy: true, Lost: func(name wire.Name, _ bool) { lost <- name }})
				defer responder.Close()
				responder.Publish(mdns.Group{Name: hostA.Name, Unique: simnet.Records("host.local. 119 A 10.0.0.9")})
				pass(5 * second)
				for _, s := range r.sent {
					if !test.probesOnly || !s.Msg.Response {
						test.forward(r, s)
					}
				}
				expectCached(t, r.source, hostA)
				if got := r.source.Reflectors(); !slices.Equal(got, []netip.Addr{stranger.Addr()}) || len(r.found) != 1 || len(lost) > 0 {
					t.Errorf("reflectors %v, %d reports, %d names lost", got, len(r.found), len(lost))
				}
				pass(11 * time.Minute)
				if got := r.source.Reflectors(); len(got) > 0 {
					t.Errorf("%v is still blamed", got)
				}
				if got := r.source.Proxies(); len(got) > 0 {
					t.Errorf("%v is taken for a proxy", got)
				}
			})
		})
	}
}

func TestOnlyCopiesAreTakenOutOfAReflectorsPacket(t *testing.T) {
	simulateCopy(t, func(t *testing.T, r reflection) {
		inject(r.network, stranger, response("early.local. 119 A 10.0.0.8"))
		r.rebuild(r.sent[0])
		inject(r.network, stranger, response("HOST.local. 119 A 10.0.0.9", "other.local. 120 A 10.0.0.10"))
		expectCached(t, r.source, hostA)
		expectCached(t, r.source, ask("early.local", dns.TypeA))
		expectCached(t, r.source, ask("other.local", dns.TypeA), "10.0.0.10")
	})
}

func TestAGuessAtAnotherLinksCopyIsNotConfirmed(t *testing.T) {
	for _, guess := range []string{"10.0.0.9", "10.0.0.99"} {
		simulateCopy(t, func(t *testing.T, r reflection) {
			responder := mdns.NewResponder(r.source, mdns.ResponderOptions{Proxy: true})
			defer responder.Close()
			responder.Publish(mdns.Group{Name: wire.MustName("open.local"), Unique: simnet.Records("open.local. 119 A 10.0.0.7")})
			pass(5 * second)
			r.network.Responses()
			probe := query("open.local.", dns.TypeA)
			probe.Ns = response("host.local. 119 A " + guess).Answer
			inject(r.network, stranger, probe)
			pass(second)
			if len(ours(r.network)) == 0 {
				t.Errorf("a query with the guess %s went unanswered", guess)
			}
			inject(r.network, stranger, response("host.local. 119 A "+guess))
			expectCached(t, r.source, hostA, guess)
			if got := r.source.Reflectors(); len(got) > 0 {
				t.Errorf("the guess %s made %v a reflector", guess, got)
			}
		})
	}
}

func TestOthersAreNotTakenForReflectors(t *testing.T) {
	simulateCopy(t, func(t *testing.T, r reflection) {
		inject(r.network, stranger, response("host.local. 120 A 10.0.0.9"))
		expectCached(t, r.source, hostA, "10.0.0.9")
		inject(r.network, stranger, query("host.local.", dns.TypeA, "host.local. 119 A 10.0.0.9"))

		link := r.network.Link(mdns.Limits{})
		link.Recognise(new(mdns.Copies), nil)
		anotherProxy := mdns.NewResponder(link, mdns.ResponderOptions{Proxy: true})
		defer anotherProxy.Close()
		anotherProxy.Publish(mdns.Group{Name: hostA.Name, Unique: simnet.Records("host.local. 119 A 10.0.0.9")})
		pass(3 * time.Minute)

		// No cache can hold the copy any more.
		inject(r.network, stranger, response("host.local. 119 A 10.0.0.9"))
		expectCached(t, r.source, hostA, "10.0.0.9")
		if got := r.source.Reflectors(); len(got) > 0 {
			t.Errorf("%v is blamed", got)
		}
	})
}

func TestReflectorsAreBounded(t *testing.T) {
	simulateCopy(t, func(t *testing.T, r reflection) {
		inject(r.network, stranger, response("host.local. 120 A 10.0.0.9"))
		for i := range byte(50) {
			inject(r.network, netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 255, 2, i}), 5353), response("host.local. 119 A 10.0.0.9"))
		}
		if got := r.source.Reflectors(); len(got) != 16 || len(r.found) != 16 {
			t.Errorf("%d reflectors, %d reports", len(got), len(r.found))
		}
	})
}

func TestAYieldingCopySaysNoGoodbyeThatWouldBeReflected(t *testing.T) {
	for _, reflected := range []bool{false, true} {
		simulateCopy(t, func(t *testing.T, r reflection) {
			if reflected {
				inject(r.other, stranger, response("host.local. 119 A 10.0.0.9"))
			}
			inject(r.other, stranger, response("host.local. 120 AAAA fd00::9"))
			pass(time.Minute)
			if goodbyes := ours(r.other); (len(goodbyes) == 0) != reflected {
				t.Errorf("reflected: %v; %d goodbyes", reflected, len(goodbyes))
			}
		})
	}
}

func TestOtherProxiesAreRemembered(t *testing.T) {
	simulateCopy(t, func(t *testing.T, r reflection) {
		expect := func(want int) {
			t.Helper()
			if got := r.source.Proxies(); len(got) != want {
				t.Errorf("got %v, want %d", got, want)
			}
		}
		own := mdns.NewResponder(r.source, mdns.ResponderOptions{Proxy: true})
		defer own.Close()
		own.Publish(mdns.Group{Name: wire.MustName("own.local"), Unique: simnet.Records("own.local. 119 A 10.0.0.7")})
		inject(r.network, stranger, response("device.local. 120 A 10.0.0.8"))
		pass(5 * second)
		expect(0)
		announcement := r.sent[len(r.sent)-1]
		r.repeat(announcement)
		pass(74 * time.Minute)
		expect(1)
		pass(2 * time.Minute)
		expect(0)
		for i := range byte(50) {
			from := netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 255, 2, i}), 5353)
			r.network.Inject(mdns.Packet{Data: announcement.Data, From: from, OnLink: true})
			synctest.Wait()
		}
		expect(16)
	})
}
