package bridge_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

var phone, laptop = netip.MustParseAddr("192.168.1.7"), netip.MustParseAddr("192.168.1.8")

// queriesIn returns how many queries the link sends while do runs.
func (w *world) queriesIn(do func()) int {
	before := w.link.Stats().QueriesSent
	do()
	w.pass(10 * ms)
	return int(w.link.Stats().QueriesSent - before)
}

// backOff passes time until a continuous query has over an hour's gaps ahead.
func (w *world) backOff() { w.pass(4200 * second) }

func TestEveryKindOfQuestionFindsASilentDevice(t *testing.T) {
	for name, ask := range map[string]func(w *world){
		"mDNS":      func(w *world) { w.bridge.Demand(question(browse), w.client, phone) },
		"DNS":       func(w *world) { w.dig(browse).is(listed).within(gather) },
		"SUBSCRIBE": func(w *world) { w.subscribe(browse) },
		"merge":     func(w *world) { w.subscribe("_ipp._tcp.all.example PTR") },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.configure(func(c *bridge.Config, z *bridge.Zone) {
					c.Merges = []bridge.Merge{{Domain: wire.MustName("all.example"), From: []wire.Name{z.Domain}}}
				})
				list := w.subscribe(browse)
				w.backOff()
				w.device(printer()...)
				ask(w)
				w.pass(200 * ms)
				if len(list.lines()) != 1 {
					w.Errorf("listed: %q", list.lines())
				}
			})
		})
	}
}

func TestDemandWithinTheSecondIsDeferred(t *testing.T) {
	simulate(t, func(w *world) {
		list := w.subscribe(browse)
		w.backOff()
		w.bridge.Demand(question(browse), w.client, phone)
		w.pass(300 * ms)
		w.device(printer()...)
		w.bridge.Demand(question(browse), w.client, laptop)
		w.pass(650 * ms)
		list.has()
		w.pass(250 * ms)
		if len(list.lines()) != 1 {
			w.Errorf("listed: %q", list.lines())
		}
	})
}

func TestManyAskersCauseAQueryASecond(t *testing.T) {
	simulate(t, func(w *world) {
		w.subscribe(browse)
		w.backOff()
		got := w.queriesIn(func() {
			for asker, n := phone, 0; n < 950; asker, n = asker.Next(), n+1 {
				w.bridge.Demand(question(browse), w.client, asker)
				w.pass(10 * ms)
			}
		})
		if got != 10 {
			w.Errorf("%d queries in 9.5 s", got)
		}
	})
}

func TestAPollerIsBackedOffAndHidesNobody(t *testing.T) {
	simulate(t, func(w *world) {
		w.subscribe(browse)
		w.backOff()
		poll := func() {
			for end := time.Now().Add(200 * second); time.Now().Before(end); w.pass(200 * ms) {
				w.dig(browse)
			}
		}
		if got := w.queriesIn(poll); got != 9 { // at 0, 1, 3, 7, 15, 31, 63, 123 and 183 s
			w.Errorf("a poller caused %d queries", got)
		}
		w.device(printer()...)
		w.dig(browse).is().within(0)
		poller := w.client
		w.client = clientAt("192.168.1.51")
		w.dig(browse).is(listed).within(gather) // though an answer is prepared
		w.client = poller
		w.pass(31 * second)
		if got := w.queriesIn(func() { w.dig(browse) }); got != 1 {
			w.Errorf("%d queries after a quiet time", got)
		}
	})
}

func TestOnlyWhatIsMissingIsDemanded(t *testing.T) {
	simulate(t, func(w *world) {
		const txt = "P._ipp._tcp.iot.example TXT"
		s := w.subscribe(txt)
		w.backOff()
		w.device(printer()...)
		w.bridge.Demand(question(txt), w.client, phone)
		w.pass(5 * second)
		if len(s.lines()) != 1 {
			w.Errorf("found %q", s.lines())
		}
		got := w.queriesIn(func() {
			w.bridge.Demand(question(txt), w.client, laptop)
			w.dig(txt).within(0)
			w.subscribe(txt)
		})
		if got != 0 {
			w.Errorf("%d queries for a cached record", got)
		}
	})
}

func TestForbiddenQuestionsDoNotCross(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: prefixes("0.0.0.0/0"), Services: []string{"_ipp._tcp"}}}
		})
		w.subscribe(browse)
		w.backOff()
		got := w.queriesIn(func() {
			for _, text := range []string{"host.iot.example AAAA", "_ssh._tcp.iot.example PTR", "P._ssh._tcp.iot.example SRV"} {
				w.subscribe(text)
				w.bridge.Demand(question(text), w.client, phone)
				w.dig(text).is()
			}
		})
		if got != 0 {
			w.Errorf("%d queries crossed", got)
		}
		// A permitted service makes its host a permitted question.
		records := append(printer(), wire.NewAddress(wire.MustName("host.local"), 120, netip.MustParseAddr("2001:db8::9")))
		w.device(records...).Announce(printer()...)
		w.pass(second)
		w.dig("host.iot.example AAAA").is("host.iot.example. 10 AAAA 2001:db8::9").within(0)
	})
}

func BenchmarkPreparedList(b *testing.B) {
	network := simnet.NewNetwork(b)
	zone, _ := network.Zone("iot.example")
	network.Device(simnet.Quirks{}, printer()...)
	br, q, client := bridge.New(bridge.Config{Self: bridge.Server{Name: wire.MustName("proxy.example")}, Zones: []bridge.Zone{zone}}), question(browse), clientAt("192.168.1.50")
	defer br.Close()
	name := q.Name.Append(nil)
	ask := func() {
		if br.Prepared(name, q.Type, client) != nil {
			return
		}
		if _, err := br.Resolve(b.Context(), q, client); err != nil {
			b.Fatal(err)
		}
	}
	ask()
	for b.Loop() {
		ask()
	}
}

func TestAQueryFindsWhatAnotherScopeHasStoppedAskingFor(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: prefixes("192.168.1.50/32"), Hosts: []string{"nas"}}, {Clients: prefixes("0.0.0.0/0")}}
		})
		defer w.subscribe("nas.iot.example A").cancel()
		w.pass(3 * time.Hour)
		w.device(simnet.Record("nas.local. 120 A 10.0.0.8"))
		w.client = clientAt("192.168.1.60")
		w.dig("nas.iot.example A").is("nas.iot.example. 10 A 10.0.0.8").within(gather)
	})
}
