package remote_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/internal/source/remote"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

func sourceOf(hub *simnet.Proxy) *remote.Source {
	return hub.Config.Zones[0].Sources[0].(*remote.Source)
}

func subscribe(t *testing.T, hub *simnet.Proxy, client lookup.Client, name string, rrtype uint16) (records *atomic.Int32, cancel func()) {
	records = new(atomic.Int32)
	cancel, err := hub.Bridge.Subscribe(wire.Question{Name: wire.MustName(name), Type: rrtype}, client, func(u *lookup.Update) {
		for _, c := range u.Changes {
			records.Add(map[bool]int32{false: 1, true: -1}[c.Removed])
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	return records, cancel
}

func TestAHubNeverAsksInTheClear(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// Not even with options that would let any other client poll.
		far, err := remote.New(pushclient.Options{
			Server: simnet.ServerName, Resolvers: []string{"192.0.2.53"}, TLS: &tls.Config{InsecureSkipVerify: true}, PollUnverified: true,
			Dial: func(_ context.Context, network, address string) (net.Conn, error) {
				if address != simnet.ServerName+":853" {
					t.Errorf("dialled %s %s", network, address)
				}
				return nil, syscall.ECONNREFUSED
			},
		}, func(error) {})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(far.Close)
		hub := simnet.NewProxy(t, bridge.Zone{Domain: wire.MustName("site.example"), Remote: true, Sources: []source.Source{far}})
		list := browse(t, hub, "site.example")
		pass(time.Minute)
		list.saw(t)
	})
}

func TestTheStatusNeedsNoSubscriber(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, site := simnet.NewNetwork(t), new(upstream)
		startSite(t, network, site)
		site.Load().Kill()
		hub := simnet.NewProxy(t, remoteZone(t, "site.example", site))
		expect := func(after time.Duration, isUp bool) {
			t.Helper()
			pass(after)
			if err := sourceOf(hub).Status().Err; (err == nil) != isUp {
				t.Errorf("up should be %v: %v", isUp, err)
			}
		}
		sourceOf(hub).Monitor(wire.MustName("site.example"))
		expect(0, false)
		startSite(t, network, site)
		for range 30 {
			expect(10*second, true)
		}
		site.Load().Kill()
		expect(4*second, false)

		list := browse(t, hub, "site.example")
		expect(time.Minute, false)
		list.cancel()
		startSite(t, network, site)
		expect(10*second, true)
	})
}

// A check, and a new subscription, can come just as the session closes for idleness.
func TestAnIdleSessionsEndIsNoOutage(t *testing.T) {
	simnet.SkipIfShort(t)
	for name, use := range map[string]func(*testing.T, *simnet.Proxy){
		"checks": func(_ *testing.T, hub *simnet.Proxy) {
			sourceOf(hub).Monitor(wire.MustName("site.example"))
			pass(6 * time.Hour)
		},
		"subscriptions": func(t *testing.T, hub *simnet.Proxy) {
			for range 2000 {
				_, cancel := subscribe(t, hub, lookup.Client{Role: lookup.Operator}, "_ipp._tcp.site.example", dns.TypePTR)
				pass(second)
				cancel()
				time.Sleep(dso.DefaultTimeout)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				site := new(upstream)
				startSite(t, simnet.NewNetwork(t), site)
				zone := reportingZone(t, "site.example", site, func(err error) {
					if err != nil {
						t.Errorf("reported lost: %v", err)
					}
				})
				use(t, simnet.NewProxy(t, zone))
			})
		})
	}
}

func TestOneClientCannotFillARemote(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const room = 40
		network, site := simnet.NewNetwork(t), new(upstream)
		network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...)
		startSite(t, network, site)
		hub := simnet.NewProxy(t, remoteZone(t, "site.example", site))
		sourceOf(hub).SetRoom(room)
		greedy := lookup.Client{Subnet: netip.MustParsePrefix("10.6.6.6/32")}
		var cancels []func()
		for i := range 2 * room {
			_, cancel := subscribe(t, hub, greedy, fmt.Sprintf("h%d.site.example", i), dns.TypeA)
			cancels = append(cancels, cancel)
		}
		subscribe(t, hub, greedy, "_ipp._tcp.site.example", dns.TypePTR)
		waiting, _ := subscribe(t, hub, greedy, "P._ipp._tcp.site.example", dns.TypeTXT)
		pass(2 * second)
		if held := site.Load().Server.Stats().Subscriptions; held != room*3/4 || waiting.Load() != 0 {
			t.Errorf("one client holds %d of %d", held, room)
		}

		list := browse(t, hub, "site.example") // which the other asked first
		if got, _, err := answers(t, hub, "host.site.example", dns.TypeA); got != 1 || err != nil {
			t.Errorf("another client got %d answers, %v", got, err)
		}
		pass(2 * second)
		list.saw(t, "+P")

		for _, cancel := range cancels {
			cancel()
		}
		pass(second)
		if waiting.Load() != 1 {
			t.Error("the room is not back")
		}
	})
}

func TestARemoteOutgrowsOneSession(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const questions = 16384 + 100
		site := new(upstream)
		site.Store(simnet.NewProxy(t, bridge.Zone{Domain: wire.MustName("site.example"), Source: everyHost{}}))
		hub := simnet.NewProxy(t, remoteZone(t, "site.example", site))
		var all []*atomic.Int32
		for i := range questions {
			records, _ := subscribe(t, hub, anyone, fmt.Sprintf("h%d.site.example", i), dns.TypeTXT)
			all = append(all, records)
		}
		pass(5 * second)
		for i, records := range all {
			if records.Load() != 1 {
				t.Fatalf("question %d has no answer; %+v", i, sourceOf(hub).Status())
			}
		}
	})
}

// everyHost is a source with a TXT record for any name.
type everyHost struct{}

func (everyHost) Reconfirm(wire.Record, uint8) error { return nil }

func (everyHost) Watch(q wire.Question, _ uint8, _ mdns.WatchOptions) bridge.Watch {
	if q.Type != dns.TypeTXT {
		return new(fixedWatch)
	}
	return &fixedWatch{[]wire.Change{{Record: wire.NewTXT(q.Name, 120, "a=b")}}}
}

type fixedWatch struct{ changes []wire.Change }

func (w *fixedWatch) Hurry() {}
func (w *fixedWatch) Close() {}

func (w *fixedWatch) Take() ([]wire.Change, mdns.Progress) {
	changes := w.changes
	w.changes = nil
	return changes, mdns.Progress{Asked: time.Now()}
}

// RFC 8765 §2
func TestAnAliasIsPushedThroughAHubForAnyType(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, site := simnet.NewNetwork(t), new(upstream)
		device := network.Device(simnet.Quirks{}, simnet.Records("alias.local. 120 CNAME host.local.")...)
		startSite(t, network, site)
		hub := simnet.NewProxy(t, remoteZone(t, "site.example", site))
		held := map[dns.Type]*atomic.Int32{}
		for _, rrtype := range []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeTXT, dns.TypeSRV, dns.TypeCNAME, dns.TypeANY} {
			held[dns.Type(rrtype)], _ = subscribe(t, hub, anyone, "alias.site.example", rrtype)
		}
		expect := func(want int32) {
			t.Helper()
			pass(5 * second)
			for rrtype, records := range held {
				if records.Load() != want {
					t.Errorf("%v has %d records, want %d", rrtype, records.Load(), want)
				}
			}
		}
		expect(1)
		device.Goodbye()
		expect(0)
	})
}
