package mdns_test

import (
	"net/netip"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
)

func TestOnlyUnicastThatWasAskedForIsAccepted(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		reply := func(record string, onLink bool) {
			data, _ := response(record).Pack()
			network.Inject(mdns.Packet{Data: data, From: stranger, Unicast: true, OnLink: onLink})
			pass(second / 10)
		}
		watch := link.Watch(hostA, mdns.WatchOptions{})
		pass(second / 2)
		reply("host.local. 120 A 10.0.0.1", true) // the first query is for multicast
		pass(second)
		reply("other.local. 120 A 10.0.0.2", true)
		reply("host.local. 120 A 10.0.0.3", false)
		reply("host.local. 120 A 10.0.0.4", true)
		watch.Close()
		pass(2 * second)
		reply("host.local. 120 A 10.0.0.5", true)
		expectCached(t, link, hostA, "10.0.0.4")
		if ignored := link.Stats().Ignored; ignored != 4 {
			t.Errorf("%d packets were ignored, want 4", ignored)
		}
	})
}

func TestOnlyItsSenderContinuesAUnicastResponse(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		reply := func(from netip.AddrPort, record string) {
			data, _ := response(record).Pack()
			network.Inject(mdns.Packet{Data: data, From: from, Unicast: true, OnLink: true})
			pass(second / 100)
		}
		defer link.Watch(hostA, mdns.WatchOptions{}).Close()
		pass(3 * second / 2)
		reply(stranger, "host.local. 120 A 10.0.0.1")
		reply(netip.MustParseAddrPort("10.255.1.2:5353"), "box-lan.local. 120 A 10.0.0.2")
		expectCached(t, link, boxA)
		reply(stranger, "box-lan.local. 120 A 10.0.0.3")
		expectCached(t, link, boxA, "10.0.0.3")
	})
}
