package mdns_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

var oneShotAsker = netip.AddrPortFrom(stranger.Addr(), 40000)

func oneShotReplies(network *simnet.Network) []simnet.Sent {
	return network.Take(func(s simnet.Sent) bool { return s.To == oneShotAsker })
}

// onDemand runs a test against a proxy that keeps one-shot queries.
func onDemand(t *testing.T, test func(*testing.T, *simnet.Network, *mdns.Responder)) {
	t.Helper()
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		r := mdns.NewResponder(link, mdns.ResponderOptions{Proxy: true, Wanted: func(wire.Question, netip.Addr) {}})
		defer r.Close()
		test(t, network, r)
	})
}

func TestAOneShotAskerGetsAReplyForEachService(t *testing.T) {
	onDemand(t, func(t *testing.T, network *simnet.Network, r *mdns.Responder) {
		publishDevices(r, 3)
		pass(10 * second)
		inject(network, oneShotAsker, query("_ipp._tcp.local.", dns.TypePTR))
		expectStories(t, oneShotReplies(network), 3, "PTR SRV TXT A")

		pass(100 * ms)
		publishDevices(r, 5)
		pass(800 * ms)
		expectStories(t, oneShotReplies(network), 2, "PTR SRV TXT A")

		pass(5 * second)
		publishDevices(r, 6)
		pass(time.Minute)
		expectStories(t, oneShotReplies(network), 0, "")
	})
}

func TestAOneShotListIsNotHeldUpByTheAskersLast(t *testing.T) {
	onDemand(t, func(t *testing.T, network *simnet.Network, r *mdns.Responder) {
		publishDevices(r, 1000)
		pass(5 * time.Minute)
		for port := range uint16(6) {
			inject(network, netip.AddrPortFrom(stranger.Addr(), 40001+port), query("_ipp._tcp.local.", dns.TypePTR))
		}
		for i := range 300 { // each is news for those queries
			host, service := device(1000 + i)
			r.Publish(host)
			r.Publish(service)
			pass(10 * ms)
		}
		inject(network, oneShotAsker, query("_ipp._tcp.local.", dns.TypePTR))
		pass(500 * ms)
		replies := oneShotReplies(network)
		if len(replies) == 0 {
			t.Error("the second query waits for the first")
		}
		pass(10 * second)
		if !hasOwner(append(replies, oneShotReplies(network)...), "P0._ipp._tcp.local.") {
			t.Error("the second query is told only the news")
		}
	})
}

func TestAOneShotAskerGetsAHostThatIsPublishedLater(t *testing.T) {
	onDemand(t, func(t *testing.T, network *simnet.Network, r *mdns.Responder) {
		q := query("h0.local.", dns.TypeA)
		q.Id = 77
		inject(network, oneShotAsker, q)
		pass(100 * ms)
		publishDevices(r, 1)
		pass(time.Minute)
		sent := oneShotReplies(network)
		expectStories(t, sent, 1, "A")
		if s := sent[0]; s.At > second || s.Msg.Id != 77 || !slices.Equal(s.Msg.Question, q.Question) {
			t.Errorf("after %v: %v", s.At, s.Msg)
		}
	})
}

func TestAOneShotReplyWaitsForTheServicesHost(t *testing.T) {
	onDemand(t, func(t *testing.T, network *simnet.Network, r *mdns.Responder) {
		inject(network, oneShotAsker, query("_ipp._tcp.local.", dns.TypePTR))
		host, service := device(0)
		r.Publish(service)
		pass(100 * ms)
		r.Publish(host)
		pass(time.Minute)
		expectStories(t, oneShotReplies(network), 1, "PTR SRV TXT A")
	})
}

func TestAOneShotAskerIsToldOfAnAbsentType(t *testing.T) {
	established(t, func(t *testing.T, network *simnet.Network, _ *mdns.Responder) {
		inject(network, oneShotAsker, query("host.local.", dns.TypeAAAA))
		if sent := oneShotReplies(network); len(sent) != 1 || !slices.Equal(types(sent[0].Msg.Answer), []string{"NSEC"}) {
			t.Errorf("replies: %v", sent)
		}
	})
}
