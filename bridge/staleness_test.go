package bridge_test

import (
	"testing"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

func TestAnEmptyAnswerIsPreparedOnlyBriefly(t *testing.T) {
	simulate(t, func(w *world) {
		w.dig("absent._ipp._tcp.iot.example A").is()
		w.pass(2 * second)
		if w.prepared("absent._ipp._tcp.iot.example A") != nil {
			t.Error("an answer that nothing watches is kept")
		}
	})
}

func TestAnswersFollowTheRealms(t *testing.T) {
	const q, address = "host.iot.example A", "host.iot.example. 10 A 10.0.0.9"
	simulate(t, func(w *world) {
		w.device(simnet.Printer("P", "host", "10.0.0.9")...)
		fence := func(network, clients string) {
			w.configure(func(c *bridge.Config, _ *bridge.Zone) {
				c.Realms = []bridge.Realm{{Networks: prefixes(network), Clients: prefixes(clients)}}
			})
		}
		fence("10.9.0.0/24", "192.168.30.0/24")
		s := w.subscribe(q)
		w.dig(q).is(address)
		fence("10.0.0.0/24", "192.168.30.0/24")
		s.has()
		w.client = clientAt("192.168.30.5")
		w.dig(q).is(address)
		w.client = clientAt("192.168.1.50")
		w.dig(q).is()
	})
}
