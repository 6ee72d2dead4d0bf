package bridge_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

const printerText = "P._ipp._tcp.iot.example TXT"

// A fixedSource has one TXT record, which changes when its second watch opens:
// between a view's reading and the making of an answer.
type fixedSource struct {
	bridge.Source
	watches []*fixedWatch
}

type fixedWatch struct {
	bridge.Watch
	news []wire.Change
}

func (s *fixedSource) Watch(q wire.Question, hops uint8, options mdns.WatchOptions) bridge.Watch {
	before, after := simnet.Record(`P._ipp._tcp.local. 120 TXT "before"`), simnet.Record(`P._ipp._tcp.local. 120 TXT "after"`)
	w := &fixedWatch{Watch: s.Source.Watch(q, hops, options), news: []wire.Change{{Record: after}}}
	switch len(s.watches) {
	case 0:
		w.news[0].Record = before
	case 1:
		s.watches[0].news = []wire.Change{{Record: before, Removed: true}, {Record: after}}
	}
	s.watches = append(s.watches, w)
	return w
}

func (w *fixedWatch) Take() ([]wire.Change, mdns.Progress) {
	news := w.news
	w.news = nil
	return news, mdns.Progress{}
}

func TestAnAnswerThatChangesWhileItIsMadeIsNotKept(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Source = &fixedSource{Source: z.Source} })
		w.dig(printerText)
		if w.prepared(printerText) != nil {
			t.Error("it was kept")
		}
	})
}

// A reloadingSigner changes the configuration while an answer is being encoded.
type reloadingSigner struct{ reload func() }

func (reloadingSigner) Keys(wire.Name) []wire.Record { return nil }

func (s reloadingSigner) Sign(_ wire.Name, set []wire.Record) (wire.Record, error) {
	s.reload()
	return set[0], nil
}

func TestAnAnswerFromBeforeAReloadIsNotKept(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(simnet.Printer("P", "host", "10.0.0.9")...)
		w.configure(func(c *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: prefixes("0.0.0.0/0")}}
			c.Signer = reloadingSigner{func() {
				w.configure(func(_ *bridge.Config, z *bridge.Zone) {
					z.Rules = []bridge.Rule{{Clients: prefixes("0.0.0.0/0"), Services: []string{}}}
				})
			}}
		})
		w.client.DNSSEC = true
		w.dig(printerText)
		if w.prepared(printerText) != nil {
			t.Error("what the new rule hides was kept")
		}
	})
}

func TestAStaleAnswerLetsGoOfTheLinkAtOnce(t *testing.T) {
	simulate(t, func(w *world) {
		records := simnet.Records(`P._ipp._tcp.local. 10 TXT "before"`, `P._ipp._tcp.local. 10 TXT "after"`)
		device := w.device(records[0])
		device.Announce()
		w.pass(ms)
		if len(w.dig(printerText).Answer) == 0 {
			t.Fatal("there is no answer to go stale")
		}
		device.Set(records[1])
		device.Announce()
		w.pass(2 * second)
		w.network.Queries()
		w.pass(20 * second)
		if queries := w.network.Queries(); len(queries) > 0 {
			t.Errorf("%d refreshes for an answer that has gone", len(queries))
		}
	})
}

func TestAVouchedHostsAnswerEndsWithItsPoll(t *testing.T) {
	simulate(t, func(w *world) {
		const host = "host.iot.example A"
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: prefixes("0.0.0.0/0"), Services: []string{"_ipp._tcp"}}}
		})
		w.device(simnet.Printer("P", "host", "10.0.0.9")...)
		w.dig(host)
		for began := time.Now(); w.link.Stats().Questions > 0; {
			if time.Since(began) > time.Minute {
				t.Fatal("the poll does not end")
			}
			w.pass(10 * ms)
		}
		if w.prepared(host) != nil {
			t.Error("nothing would say when its service goes")
		}
	})
}

func TestASubscriberMovesWhenItsLinkIsRenumbered(t *testing.T) {
	simulate(t, func(w *world) {
		onSubnet := func(address string) []lookup.Interface {
			return []lookup.Interface{{Name: "guest", Index: 2, Addrs: []netip.Prefix{netip.MustParsePrefix(address)}}}
		}
		w.device(simnet.Printer("P", "host", "10.0.0.9")...)
		w.configure(func(c *bridge.Config, z *bridge.Zone) {
			z.Rules, c.Interfaces = []bridge.Rule{{Clients: prefixes("192.168.1.0/24")}}, onSubnet("192.168.1.1/24")
		})
		w.client = lookup.Client{Role: lookup.WholeLink, Interface: "guest"}
		s := w.subscribe("_ipp._tcp.iot.example PTR")
		w.pass(second)
		s.saw(1)
		w.configure(func(c *bridge.Config, _ *bridge.Zone) { c.Interfaces = onSubnet("192.168.30.1/24") })
		s.has()
	})
}
