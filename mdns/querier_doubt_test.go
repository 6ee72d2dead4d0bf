package mdns_test

import (
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
)

func TestAQueryCountsOnlyOnceItCouldHaveBeenAnswered(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		const address = "host.local. 120 A 10.0.0.9"
		expectFailed := func(when string, want int) {
			if got, doubted := link.Doubted(simnet.Record(address)); got != want || !doubted {
				t.Errorf("%s: %d queries failed, want %d; doubted: %v", when, got, want, doubted)
			}
		}
		inject(network, stranger, response(address))
		link.Doubt(simnet.Record(address))
		pass(500 * ms)
		link.Ask(hostA)
		pass(2 * second)
		expectFailed("asked while the device may not repeat itself", 0)
		link.Ask(hostA)
		pass(500 * ms)
		expectFailed("before the answer is due", 0)
		pass(500 * ms)
		expectFailed("after it was due", 1)
	})
}
