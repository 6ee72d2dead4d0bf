package mdns_test

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

var (
	boxA   = wire.Question{Name: wire.MustName("box-lan.local"), Type: dns.TypeA}
	boxSRV = wire.Question{Name: wire.MustName("P._ipp._tcp.local"), Type: dns.TypeSRV}
	box    = simnet.Records("P._ipp._tcp.local. 120 SRV 0 0 631 box.lan.", "box.lan. 120 A 10.0.0.9")
)

func TestAnOutsiderGivesUpItsNameToTheOwner(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		network.Device(simnet.Quirks{}, box...).Announce()
		defer link.Watch(boxSRV, mdns.WatchOptions{}).Close()
		pass(5 * second)
		expectCached(t, link, boxA, "10.0.0.9")
		network.Device(simnet.Quirks{}, simnet.Record("box-lan.local. 120 AAAA fd00::7")).Announce()
		pass(5 * second)
		expectCached(t, link, boxA)
		expectCached(t, link, boxSRV, "0 0 631 box.lan.")
	})
}

func TestAnOutsiderDoesNotHideAQuietOwner(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		network.Device(simnet.Quirks{}, simnet.Record("box-lan.local. 120 A 10.0.0.7"))
		network.Device(simnet.Quirks{}, box...).Announce()
		pass(5 * second)
		defer link.Watch(boxA, mdns.WatchOptions{}).Close()
		pass(130 * second)
		expectCached(t, link, boxA, "10.0.0.7")
	})
}

func TestAHostOfOneLabelKeepsItsAddress(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		network.Device(simnet.Quirks{}, simnet.Records("P._ipp._tcp.local. 120 SRV 0 0 631 box.", "box. 120 A 10.0.0.9")...).Announce()
		q := wire.Question{Name: wire.MustName("box.local"), Type: dns.TypeA}
		defer link.Watch(q, mdns.WatchOptions{}).Close()
		pass(300 * second)
		expectCached(t, link, q, "10.0.0.9")
	})
}
