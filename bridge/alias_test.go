package bridge_test

import (
	"crypto/tls"
	"net/netip"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/internal/source/remote"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	wikiAlias  = "wiki.local. 120 CNAME nas.local."
	wikiServed = "wiki.iot.example. 120 CNAME nas.iot.example."
)

// RFC 8765 §2, §6.3.1
func TestACNAMEMatchesASubscriptionOfAnyType(t *testing.T) {
	for _, name := range []string{"wiki", "Wiki._http._tcp"} {
		for _, rrtype := range []string{"A", "AAAA", "TXT", "SRV", "CNAME", "ANY"} {
			simulate(t, func(w *world) {
				served := name + ".iot.example. 120 CNAME nas.iot.example."
				early := w.subscribe(name + ".iot.example " + rrtype)
				device := w.device(simnet.Record(name + ".local. 120 CNAME nas.local."))
				device.Announce()
				w.pass(time.Hour) // far beyond its TTL
				late := w.subscribe(name + ".iot.example " + rrtype)
				w.configure(func(*bridge.Config, *bridge.Zone) {})
				early.has(served)
				late.has(served)
				device.Goodbye()
				w.pass(2 * second)
				for _, s := range []*subscriber{early, late} {
					s.has()
					s.saw(2)
				}
			})
		}
	}
}

func TestAnInstanceThatBecomesAnAlias(t *testing.T) {
	simulate(t, func(w *world) {
		records := simnet.Printer("Office", "printer", "10.0.0.9")
		device := w.device(records...)
		list, srv := w.subscribe("_ipp._tcp.iot.example PTR"), w.subscribe("Office._ipp._tcp.iot.example SRV")
		w.pass(second)
		device.Goodbye(records[1])
		device.Announce(simnet.Record("Office._ipp._tcp.local. 120 CNAME Lobby._ipp._tcp.local."))
		w.pass(2 * second)
		srv.has("Office._ipp._tcp.iot.example. 120 CNAME Lobby._ipp._tcp.iot.example.")
		list.has() // an alias is no SRV
	})
}

func TestAnAliasIsNotAskedFor(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(simnet.Records(wikiAlias, "nas.local. 120 A 10.0.0.8")...)
		wiki := w.subscribe("wiki.iot.example A")
		w.subscribe("nas.iot.example A")
		w.subscribe("absent.iot.example A")
		w.pass(time.Minute)
		wiki.has(wikiServed)
		for _, sent := range w.network.Queries() {
			for _, q := range sent.Msg.Question {
				if q.Qtype == dns.TypeCNAME {
					t.Errorf("asked %v", q)
				}
			}
		}
		w.dig("wiki.iot.example A").is("wiki.iot.example. 10 CNAME nas.iot.example.", "nas.iot.example. 10 A 10.0.0.8")
	})
}

func TestAnAliasIsUnderTheRules(t *testing.T) {
	simulate(t, func(w *world) {
		show := func(hosts ...string) {
			w.configure(func(_ *bridge.Config, z *bridge.Zone) {
				z.Rules = []bridge.Rule{{Clients: prefixes("192.168.1.0/24"), Services: []string{"_ipp._tcp"}, Hosts: hosts}}
			})
		}
		show()
		host, denied := w.subscribe("wiki.iot.example A"), w.subscribe("Wiki._http._tcp.iot.example A")
		w.device(simnet.Records(wikiAlias, "Wiki._http._tcp.local. 120 CNAME nas.local.")...).Announce()
		w.pass(second)
		host.has()
		show("wiki")
		host.has(wikiServed)
		show()
		host.has()
		denied.saw(0)
	})
}

func TestPushCanGoUnadvertised(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(c *bridge.Config, _ *bridge.Zone) {
			c.Peers = []bridge.Server{{Name: question("two.example A").Name, PushPort: 853}}
		})
		s := w.subscribe("_dns-push-tls._tcp.iot.example SRV")
		s.saw(2)
		w.configure(func(c *bridge.Config, _ *bridge.Zone) { c.WithholdPush = true })
		s.has()
		w.dig("_dns-push-tls._tcp.iot.example SRV").is().within(0)
	})
}

func TestACatalogTakesNoAliasForAnAddressOrAnSRV(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(simnet.Records(wikiAlias, "nas.local. 120 A 10.0.0.8", "Wiki._http._tcp.local. 120 CNAME nas.local.")...)
		c := catalog.Of(w.bridge, w.client)
		defer c.Close()
		c.Seek(wire.MustName("wiki.iot.example"), dnssd.Host, netip.Addr{})
		instance := c.Resolve(wire.MustName("Wiki._http._tcp.iot.example"))
		var hosts []catalog.Host
		for range 3 {
			w.pass(second)
			c.Changes()
			hosts = append(hosts, c.ChangedHosts()...)
		}
		if got := hosts[len(hosts)-1].Addresses; len(got) != 1 || got[0].Type != dns.TypeA || instance.Found() {
			t.Errorf("addresses %v, instance found %v", got, instance.Found())
		}
	})
}

func TestAHubPassesAnAliasOn(t *testing.T) {
	simulate(t, func(w *world) {
		network := simnet.NewNetwork(w)
		device := network.Device(simnet.Quirks{}, simnet.Record(wikiAlias))
		zone, _ := network.Zone("site.example")
		site := simnet.NewProxy(w.T, zone)
		options := pushclient.Options{Server: simnet.ServerName, TLS: &tls.Config{InsecureSkipVerify: true}, Dial: site.Listener.Dial}
		far, err := remote.New(options, func(error) {})
		if err != nil {
			w.Fatal(err)
		}
		w.Cleanup(far.Close)
		w.configure(func(c *bridge.Config, _ *bridge.Zone) {
			c.Zones = append(c.Zones, bridge.Zone{Domain: zone.Domain, Remote: true, Sources: []source.Source{far}})
		})
		a, aaaa := w.subscribe("wiki.site.example A"), w.subscribe("wiki.site.example AAAA")
		w.pass(time.Minute)
		if n := site.Server.Stats().Subscriptions; n != 2 {
			w.Errorf("%d subscriptions upstream", n)
		}
		a.has("wiki.site.example. 120 CNAME nas.site.example.")
		w.dig("wiki.site.example A").is("wiki.site.example. 10 CNAME nas.site.example.")
		device.Goodbye()
		w.pass(2 * second)
		a.saw(2)
		aaaa.saw(2)
	})
}
