package daemon

import (
	"net"
	"net/netip"
	"testing"
	"testing/synctest"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
)

func interfaceAt(index int, address string) ifwatch.Interface {
	// The system has no interface with such an index, so no socket opens.
	iface := net.Interface{Index: 1<<30 + index, Flags: net.FlagUp | net.FlagRunning}
	return ifwatch.Interface{Interface: iface, Addrs: []netip.Prefix{netip.MustParsePrefix(address)}}
}

func TestTheCacheIsFlushedOnlyOnAnotherNetwork(t *testing.T) {
	for name, c := range map[string]struct {
		after   ifwatch.Interface
		records int
	}{
		"a new address":  {interfaceAt(1, "10.0.0.2/24"), 1},
		"a lone address": {interfaceAt(1, "10.9.0.1/32"), 1},
		"renumbered":     {interfaceAt(1, "10.9.0.1/24"), 0},
		"made anew":      {interfaceAt(2, "10.0.0.1/24"), 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			network := simnet.NewNetwork(t)
			l := &link{mdns: network.Link(mdns.Limits{}), state: interfaceAt(1, "10.0.0.1/24"), stop: func() {}}
			l.verifier = reconfirm.New(l.mdns, reconfirm.Options{})
			defer l.close()
			network.Device(simnet.Quirks{}).Announce(simnet.Record("host.local. 120 A 10.0.0.9"))
			synctest.Wait()
			l.follow(c.after)
			if got := l.mdns.Stats().Records; got != c.records {
				t.Errorf("%s: %d records, want %d", name, got, c.records)
			}
		})
	}
}
