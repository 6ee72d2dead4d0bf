package remote_test

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/internal/source/remote"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

func TestMain(m *testing.M) { simnet.Main(m) }

const second = time.Second

var anyone = lookup.Client{Subnet: netip.MustParsePrefix("10.1.1.1/32")}

type upstream = atomic.Pointer[simnet.Proxy]

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func remoteZone(t *testing.T, domain string, to *upstream) bridge.Zone {
	return reportingZone(t, domain, to, func(error) {})
}

// reportingZone tells changed when the upstream is lost, and when it is back.
func reportingZone(t *testing.T, domain string, to *upstream, changed func(error)) bridge.Zone {
	far, err := remote.New(pushclient.Options{
		Server: simnet.ServerName, TLS: &tls.Config{InsecureSkipVerify: true}, Grace: 30 * second,
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			return to.Load().Listener.Dial(ctx, network, address)
		},
	}, changed)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(far.Close)
	return bridge.Zone{Domain: wire.MustName(domain), Remote: true, Sources: []source.Source{far}}
}

func startSite(t *testing.T, network *simnet.Network, at *upstream) {
	zone, _ := network.Zone("site.example")
	at.Store(simnet.NewProxy(t, zone))
}

type subscriber struct {
	cancel func()
	mu     sync.Mutex
	log    []string
}

func browse(t *testing.T, p *simnet.Proxy, domain string) *subscriber {
	s := new(subscriber)
	var err error
	s.cancel, err = p.Bridge.Subscribe(wire.Question{Name: wire.MustName("_ipp._tcp." + domain), Type: dns.TypePTR}, anyone, func(u *lookup.Update) {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, c := range u.Changes {
			target, _ := c.Target()
			instance, _ := target.Cut()
			s.log = append(s.log, map[bool]string{false: "+", true: "-"}[c.Removed]+instance)
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.cancel)
	return s
}

func (s *subscriber) saw(t *testing.T, want ...string) {
	t.Helper()
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	slices.Sort(s.log)
	if !slices.Equal(s.log, want) {
		t.Errorf("saw %q, want %q", s.log, want)
	}
	s.log = nil
}

func answers(t *testing.T, p *simnet.Proxy, name string, rrtype uint16) (count int, took time.Duration, err error) {
	began := time.Now()
	answer, err := p.Bridge.Resolve(t.Context(), wire.Question{Name: wire.MustName(name), Type: rrtype}, anyone)
	if err != nil {
		return 0, 0, err
	}
	header, _ := answer.Fit(dns.MaxMsgSize)
	return int(header.Answers), time.Since(began), nil
}

func TestAHubRelaysOnDemand(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, site := simnet.NewNetwork(t), new(upstream)
		device := network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...)
		startSite(t, network, site)
		hub := simnet.NewProxy(t, remoteZone(t, "site.example", site))
		pass(time.Minute)
		if len(site.Load().Listener.Connections()) > 0 {
			t.Error("connected before anyone asked")
		}
		for rrtype, want := range map[uint16]int{dns.TypeA: 1, dns.TypeAAAA: 0} {
			if got, took, err := answers(t, hub, "host.site.example", rrtype); got != want || took > 300*time.Millisecond || err != nil {
				t.Errorf("type %d: %d answers after %v, %v", rrtype, got, took, err)
			}
		}
		var all []*subscriber
		for range 50 {
			all = append(all, browse(t, hub, "site.example"))
		}
		pass(time.Minute)
		all[49].saw(t, "+P")
		if site.Load().Server.Stats().Subscriptions != 1 {
			t.Errorf("%+v", site.Load().Server.Stats())
		}
		device.Unplug()
		if err := hub.Bridge.Reconfirm(simnet.Record("P._ipp._tcp.site.example. 0 SRV 0 0 631 host.site.example."), anyone); err != nil {
			t.Fatal(err)
		}
		pass(5 * second)
		all[49].saw(t, "-P")
	})
}

func TestOutages(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, site := simnet.NewNetwork(t), new(upstream)
		network.Device(simnet.Quirks{}, simnet.Printer("Stays", "a", "10.0.0.1")...)
		leaves := network.Device(simnet.Quirks{}, simnet.Printer("Leaves", "b", "10.0.0.2")...)
		startSite(t, network, site)
		hub := simnet.NewProxy(t, remoteZone(t, "site.example", site))
		s := browse(t, hub, "site.example")
		pass(time.Minute)
		s.saw(t, "+Leaves", "+Stays")

		site.Load().Kill()
		leaves.Unplug()
		pass(20 * second)
		startSite(t, network, site)
		pass(time.Minute)
		s.saw(t, "-Leaves")

		site.Load().Kill()
		pass(29 * second)
		s.saw(t)
		pass(second)
		s.saw(t, "-Stays")
		if _, _, err := answers(t, hub, "a.site.example", dns.TypeA); err == nil {
			t.Error("an unreachable upstream should be a failure, not an empty answer")
		}
	})
}

func TestRulesApplyToARemoteZone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, site := simnet.NewNetwork(t), new(upstream)
		network.Device(simnet.Quirks{}, slices.Concat(simnet.Printer("P", "host", "10.0.0.9"), simnet.Service("NAS", "_smb._tcp", "nas", "10.0.0.8"))...)
		startSite(t, network, site)
		zone := remoteZone(t, "site.example", site)
		zone.Rules = []bridge.Rule{{Clients: []netip.Prefix{anyone.Subnet}, Services: []string{"_ipp._tcp"}}}
		hub := simnet.NewProxy(t, zone)
		for name, want := range map[string]int{"host.site.example": 1, "nas.site.example": 0} {
			if got, _, err := answers(t, hub, name, dns.TypeA); got != want || err != nil {
				t.Errorf("%s: %d answers, %v", name, got, err)
			}
		}
	})
}

func TestHubsThatNameEachOtherHoldNothingAlive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, hubs := simnet.NewNetwork(t), [2]upstream{}
		device := network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...)
		site, link := network.Zone("site.example")
		names := [2]string{"east.example", "west.example"}
		for i := range hubs {
			hub := simnet.NewProxy(t, remoteZone(t, names[1-i], &hubs[1-i]))
			if i == 0 {
				hub.Config.Zones = append(hub.Config.Zones, site)
			}
			hub.Config.Merges = []bridge.Merge{{Domain: wire.MustName(names[i]), From: []wire.Name{wire.MustName(names[1-i]), site.Domain}}}
			hub.Bridge.Configure(hub.Config)
			hubs[i].Store(hub)
		}
		east, west := browse(t, hubs[0].Load(), names[0]), browse(t, hubs[1].Load(), names[1])
		pass(time.Minute)
		device.Goodbye()
		pass(second)
		east.saw(t, "+P", "-P")
		west.saw(t, "+P", "-P")
		east.cancel()
		west.cancel()
		pass(second)
		if hubs[0].Load().Server.Stats().Subscriptions+hubs[1].Load().Server.Stats().Subscriptions+link.Stats().Questions != 0 {
			t.Error("the subscriptions keep each other alive")
		}
	})
}

func TestAnAliasResolvesThroughAHub(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, site := simnet.NewNetwork(t), new(upstream)
		network.Device(simnet.Quirks{}, simnet.Records("alias.local. 120 CNAME host.local.", "host.local. 120 A 10.0.0.9")...)
		startSite(t, network, site)
		hub := simnet.NewProxy(t, remoteZone(t, "site.example", site))
		if got, took, err := answers(t, hub, "alias.site.example", dns.TypeA); got != 1 || took > 300*time.Millisecond || err != nil {
			t.Errorf("%d answers after %v, %v", got, took, err)
		}
	})
}

func TestAMergeFailsOnlyWhenEveryMemberIsUnreachable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		site := new(upstream)
		startSite(t, simnet.NewNetwork(t), site)
		site.Load().Kill()
		dead := remoteZone(t, "site.example", site)
		empty, _ := simnet.NewNetwork(t).Zone("empty.example")
		hub := simnet.NewProxy(t, dead, empty)
		hub.Config.Merges = []bridge.Merge{
			{Domain: wire.MustName("none.example"), From: []wire.Name{dead.Domain}},
			{Domain: wire.MustName("some.example"), From: []wire.Name{dead.Domain, empty.Domain}},
		}
		hub.Bridge.Configure(hub.Config)
		for domain, fails := range map[string]bool{"none.example": true, "some.example": false} {
			if _, _, err := answers(t, hub, "_ipp._tcp."+domain, dns.TypePTR); (err != nil) != fails {
				t.Errorf("%s: %v", domain, err)
			}
		}
	})
}

func TestANewSourceGivesOnlyTheDifference(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, site := simnet.NewNetwork(t), new(upstream)
		network.Device(simnet.Quirks{}, simnet.Printer("Stays", "a", "10.0.0.1")...)
		leaves := network.Device(simnet.Quirks{}, simnet.Printer("Leaves", "b", "10.0.0.2")...)
		startSite(t, network, site)
		hub := simnet.NewProxy(t, remoteZone(t, "site.example", site))
		replace := func() {
			former, zone := hub.Config.Zones[0].Sources[0].(*remote.Source), remoteZone(t, "site.example", site)
			zone.Sources[0].(*remote.Source).Succeed(former)
			hub.Config.Zones = []bridge.Zone{zone}
			hub.Bridge.Configure(hub.Config)
			former.Close()
		}
		s := browse(t, hub, "site.example")
		pass(time.Minute)
		s.saw(t, "+Leaves", "+Stays")

		leaves.Unplug()
		startSite(t, network, site)
		replace()
		pass(time.Minute)
		s.saw(t, "-Leaves")

		site.Load().Kill()
		replace()
		pass(29 * second)
		s.saw(t)
		pass(second)
		s.saw(t, "-Stays")
	})
}

func TestAHubPassesDemandOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, site := simnet.NewNetwork(t), new(upstream)
		startSite(t, network, site)
		hub := simnet.NewProxy(t, remoteZone(t, "site.example", site))
		list := browse(t, hub, "site.example")
		pass(5 * time.Minute)
		network.Device(simnet.Quirks{}, simnet.Printer("P", "p", "10.0.0.9")...)
		if count, took, err := answers(t, hub, "_ipp._tcp.site.example", dns.TypePTR); count != 1 || took > second {
			t.Errorf("%d answers in %v, %v", count, took, err)
		}
		list.saw(t, "+P")
		network.Device(simnet.Quirks{}, simnet.Printer("Q", "q", "10.0.0.10")...)
		hub.Bridge.Demand(wire.Question{Name: wire.MustName("_ipp._tcp.site.example"), Type: dns.TypePTR}, anyone, netip.MustParseAddr("10.1.1.2"))
		pass(500 * time.Millisecond)
		list.saw(t)
		pass(second)
		list.saw(t, "+Q")
		pass(time.Minute)
		list.saw(t)
		list.cancel()
		pass(time.Minute)
		if views := site.Load().Bridge.Stats().Views; views != 0 {
			t.Errorf("%d views are left upstream", views)
		}
	})
}

func TestLookingRemovesNoDozingService(t *testing.T) {
	for purpose, removes := range map[lookup.Purpose]bool{lookup.Use: true, lookup.Look: false, lookup.Copy: false} {
		for _, isAtHub := range []bool{false, true} {
			synctest.Test(t, func(t *testing.T) {
				network, site := simnet.NewNetwork(t), new(upstream)
				printer := simnet.Printer("P", "host", "10.0.0.9")
				device := network.Device(simnet.Quirks{}, printer...)
				startSite(t, network, site)
				list, at := browse(t, site.Load(), "site.example"), site.Load()
				if isAtHub {
					at = simnet.NewProxy(t, remoteZone(t, "site.example", site))
				}
				pass(30 * second)
				device.Set()
				looker := anyone
				looker.Purpose = purpose
				_, cancel := subscribe(t, at, looker, "P._ipp._tcp.site.example", dns.TypeSRV)
				defer cancel()
				pass(15 * second)
				if removes {
					list.saw(t, "+P", "-P")
				} else {
					list.saw(t, "+P")
				}
			})
		}
	}
}

func TestACopyOfARemoteTXTIsWhatTheDeviceSaid(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, site := simnet.NewNetwork(t), new(upstream)
		txt := simnet.Record(`P._ipp._tcp.local. 4500 TXT "a=http://host.local/" "b=https://portal.site.example/p"`)
		network.Device(simnet.Quirks{}, txt)
		startSite(t, network, site)
		hub, got := simnet.NewProxy(t, remoteZone(t, "site.example", site)), make(chan string, 1)
		mirror := anyone
		mirror.Purpose = lookup.Copy
		cancel, _ := hub.Bridge.Subscribe(wire.Question{Name: wire.MustName("P._ipp._tcp.site.example"), Type: dns.TypeTXT}, mirror, func(u *lookup.Update) {
			for _, c := range u.Changes {
				got <- c.Data
			}
		})
		defer cancel()
		if data := <-got; data != txt.Data {
			t.Errorf("got %q", data)
		}
	})
}
