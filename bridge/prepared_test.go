package bridge_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

func (w *world) prepared(text string) *lookup.Answer {
	q := question(text)
	return w.bridge.Prepared(q.Name.Append(nil), q.Type, w.client)
}

func TestAnAnswerLivesWhileItIsAskedFor(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(simnet.Printer("P", "host", "10.0.0.9")...)
		questions := []string{"P._ipp._tcp.iot.example SRV", "P._ipp._tcp.iot.example TXT", "host.iot.example A"}
		first := map[string]*lookup.Answer{}
		for _, q := range questions {
			w.dig(q)
			first[q] = w.prepared(q)
		}
		for range 100 {
			w.pass(12 * second)
			for _, q := range questions {
				if now := w.prepared(q); now == nil || now != first[q] {
					t.Fatalf("%s was dropped", q)
				}
			}
		}
		if views := w.bridge.Stats().Views; views != 0 {
			t.Errorf("%d views are kept", views)
		}
		w.pass(20 * second)
		w.network.Queries()
		w.pass(time.Hour)
		if w.prepared(questions[0]) != nil || len(w.network.Queries()) > 0 {
			t.Error("an answer that nobody wants is kept")
		}
	})
}

func TestAnAnswerGoesWhenAnythingInItChanges(t *testing.T) {
	const list, srv, txt, a = "_ipp._tcp.iot.example PTR", "P._ipp._tcp.iot.example SRV", "P._ipp._tcp.iot.example TXT", "host.iot.example A"
	for change, affected := range map[string][]string{
		"P._ipp._tcp.local. 120 SRV 0 0 632 host.local.": {list, srv},
		`P._ipp._tcp.local. 4500 TXT "new"`:              {list, txt},
		"host.local. 120 A 10.0.0.10":                    {list, srv, a},
		"host.local. 120 AAAA fd00::9":                   {list, srv},
		"other.local. 120 A 10.0.0.11":                   nil,
	} {
		for _, rules := range [][]bridge.Rule{nil, {{Clients: prefixes("0.0.0.0/0"), Services: []string{"_ipp._tcp"}}}} {
			simulate(t, func(w *world) {
				w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Rules = rules })
				device := w.device(simnet.Printer("P", "host", "10.0.0.9")...)
				for range 20 { // until the list's poller is backed off
					for _, q := range []string{list, srv, txt, a} {
						w.dig(q)
					}
					w.pass(second)
				}
				device.Announce(simnet.Record(change))
				w.pass(ms)
				for _, q := range []string{list, srv, txt, a} {
					if isGone := w.prepared(q) == nil; isGone != slices.Contains(affected, q) {
						t.Errorf("after %s, with rules %v, %s is gone: %v", change, rules, q, isGone)
					}
				}
			})
		}
	}
}

func TestAHostsAnswerGoesWithTheServiceThatVouchesForIt(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: prefixes("0.0.0.0/0"), Services: []string{"_ipp._tcp"}}}
		})
		records := simnet.Printer("P", "host", "10.0.0.9")
		device := w.device(records...)
		w.dig("host.iot.example A").is("host.iot.example. 10 A 10.0.0.9")
		device.Goodbye(records[:3]...)
		w.pass(1100 * ms)
		w.dig("host.iot.example A").is()
	})
}

func TestAReloadKeepsTheViewsOfAZoneThatHasNotChanged(t *testing.T) {
	simulate(t, func(w *world) {
		source := &countingSource{Source: w.config.Zones[0].Source}
		w.addZone("other.example", "10.1.0.0/24")
		w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Source = source })
		w.device(simnet.Printer("P", "host", "10.0.0.9")...)
		s := w.subscribe("_ipp._tcp.iot.example PTR")
		w.pass(second)
		before := source.watches
		w.configure(func(c *bridge.Config, _ *bridge.Zone) {
			c.Zones[1].Subnets, c.Zones[1].Reverse = prefixes("fd00:1::/64"), prefixes("fd00:1::/64")
		})
		if source.watches != before {
			t.Errorf("%d watches were opened", source.watches-before)
		}
		w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Rules = []bridge.Rule{{Clients: guests}} })
		s.has()
	})
}

func TestTryingADeadServiceMakesItGo(t *testing.T) {
	const srv = "P._ipp._tcp.iot.example SRV"
	for way, resolve := range map[string]func(*world){
		"query":        func(w *world) { w.dig(srv) },
		"subscription": func(w *world) { w.subscribe(srv) },
		"mirror":       func(w *world) { w.bridge.Demand(question(srv), w.client, w.client.Subnet.Addr()) },
	} {
		simulate(t, func(w *world) {
			device := w.device(simnet.Printer("P", "host", "10.0.0.9")...)
			list := w.subscribe("_ipp._tcp.iot.example PTR")
			w.pass(5 * second)
			device.Unplug()
			w.pass(30 * second)
			list.saw(1)
			resolve(w)
			w.pass(10 * second)
			if len(list.lines()) > 0 {
				t.Errorf("it is still listed after a %s", way)
			}
		})
	}
}

func TestPollingADeadServiceMakesItGo(t *testing.T) {
	simulate(t, func(w *world) {
		device := w.device(simnet.Printer("P", "host", "10.0.0.9")...)
		if len(w.dig("P._ipp._tcp.iot.example SRV").Answer) == 0 {
			w.Fatal("it was never there")
		}
		w.pass(second)
		device.Unplug()
		for range 22 {
			w.prepared("P._ipp._tcp.iot.example SRV")
			w.pass(second)
		}
		w.dig("P._ipp._tcp.iot.example SRV").is()
	})
}

// BenchmarkPreparedMix asks for the SRV, TXT and A of many services at once. With
// -mutexprofile it shows that no lock is on that path.
func BenchmarkPreparedMix(b *testing.B) {
	for _, services := range []int{100, 10_000} {
		b.Run(fmt.Sprint(services), func(b *testing.B) {
			network := simnet.NewNetwork(b)
			zone, link := network.Zone("iot.example")
			served := bridge.New(bridge.Config{Self: bridge.Server{Name: wire.MustName("proxy.example")}, Zones: []bridge.Zone{zone}})
			defer served.Close()
			device, client := network.Device(simnet.Quirks{}), clientAt("192.168.1.50")
			var names [][]byte
			types := []uint16{dns.TypeSRV, dns.TypeTXT, dns.TypeA}
			for i := range services {
				instance, host := fmt.Sprint("P", i), fmt.Sprint("h", i)
				device.Announce(simnet.Printer(instance, host, fmt.Sprintf("10.0.%d.%d", i/250, 1+i%250))[1:]...)
				for began := time.Now(); link.Stats().Records < 3*(i+1); time.Sleep(time.Microsecond) {
					if time.Since(began) > time.Minute {
						b.Fatalf("%s was not heard", instance)
					}
				}
				for j, name := range []string{instance + "._ipp._tcp", instance + "._ipp._tcp", host} {
					q := wire.Question{Name: wire.MustName(name + ".iot.example"), Type: types[j]}
					if _, err := served.Resolve(b.Context(), q, client); err != nil {
						b.Fatal(err)
					}
					names = append(names, q.Name.Append(nil))
				}
			}
			b.ReportAllocs()
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for i := 0; pb.Next(); i = (i + 7) % len(names) {
					if served.Prepared(names[i], types[i%len(types)], client) == nil {
						_, _ = served.Resolve(b.Context(), wire.Question{Name: readName(names[i]), Type: types[i%len(types)]}, client)
					}
				}
			})
		})
	}
}

func readName(data []byte) wire.Name {
	q, _ := wire.NewReader(append(slices.Clip(data), 0, 1, 0, 1), 0).Question()
	return q.Name
}

type countingSource struct {
	bridge.Source
	watches int
}

func (s *countingSource) Watch(q wire.Question, hops uint8, options mdns.WatchOptions) bridge.Watch {
	s.watches++
	return s.Source.Watch(q, hops, options)
}
