package pushclient_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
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
	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

func TestMain(m *testing.M) { simnet.Main(m) }

const second = time.Second

var printers = wire.Question{Name: wire.MustName("_ipp._tcp.iot.example"), Type: dns.TypePTR}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// A follower records what a subscription reports.
type follower struct {
	*pushclient.Subscription
	mu      sync.Mutex
	log     []string
	records map[wire.Key]bool
	last    pushclient.Event
}

func follow(t testing.TB, client *pushclient.Client, q wire.Question) *follower {
	f := &follower{records: map[wire.Key]bool{}}
	f.Subscription = client.Subscribe(q, func(e pushclient.Event) {
		f.mu.Lock()
		defer f.mu.Unlock()
		for _, c := range e.Changes {
			if f.records[c.Key()] != c.Removed {
				t.Errorf("%+v does not fit", c)
			}
			sign, text := "+", c.DataText()
			f.records[c.Key()] = true
			if c.Removed {
				sign = "-"
				delete(f.records, c.Key())
			}
			if target, ok := c.Target(); ok {
				text, _ = target.Cut()
			}
			f.log = append(f.log, sign+text)
		}
		f.last = e
	})
	return f
}

// saw checks the changes since the last call, in any order, and the state.
func (f *follower) saw(t *testing.T, state pushclient.State, want ...string) {
	t.Helper()
	synctest.Wait()
	f.mu.Lock()
	defer f.mu.Unlock()
	slices.Sort(f.log)
	if !slices.Equal(f.log, want) || f.last.State != state {
		t.Errorf("saw %q and is %v (%v); want %q and %v", f.log, f.last.State, f.last.Err, want, state)
	}
	f.log = nil
}

func newClient(t testing.TB, options pushclient.Options) *pushclient.Client {
	client, err := pushclient.New(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	return client
}

func startProxy(t *testing.T, network *simnet.Network) *simnet.Proxy {
	zone, _ := network.Zone("iot.example")
	return simnet.NewProxy(t, zone)
}

func direct(p *simnet.Proxy) pushclient.Options {
	return pushclient.Options{Server: simnet.ServerName, TLS: p.Trust, Dial: p.Listener.Dial, NoPolling: true}
}

// via reaches whichever proxy is current.
func via(current *atomic.Pointer[simnet.Proxy]) pushclient.Options {
	return pushclient.Options{
		Server: simnet.ServerName, TLS: &tls.Config{InsecureSkipVerify: true}, NoPolling: true,
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			return current.Load().Listener.Dial(ctx, network, address)
		},
	}
}

func TestSubscriptionsShareOneConnectionThatStaysAlive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := simnet.NewNetwork(t)
		device, proxy := network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...), startProxy(t, network)
		client := newClient(t, direct(proxy))
		first, address := follow(t, client, printers), follow(t, client, wire.Question{Name: wire.MustName("host.iot.example"), Type: dns.TypeA})
		pass(3 * time.Hour)
		same := follow(t, client, wire.Question{Name: wire.MustName("_IPP._tcp.iot.example"), Type: dns.TypePTR})
		all := follow(t, client, wire.Question{Name: printers.Name, Type: dns.TypeANY})
		for _, f := range []*follower{first, same, all} {
			f.saw(t, pushclient.Live, "+P")
		}
		first.Close()
		device.Goodbye()
		pass(second)
		same.saw(t, pushclient.Live, "-P")
		all.saw(t, pushclient.Live, "-P")
		address.saw(t, pushclient.Live, "+10.0.0.9", "-10.0.0.9")

		same.Close()
		all.Close()
		address.Close()
		pass(15 * second)
		if len(proxy.Listener.Connections()) != 1 || proxy.Server.Stats().Sessions != 0 || proxy.Server.Stats().Aborted != 0 {
			t.Errorf("%d connections; %+v", len(proxy.Listener.Connections()), proxy.Server.Stats())
		}
	})
}

func TestAfterARestartOnlyTheDifferenceIsReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, current := simnet.NewNetwork(t), new(atomic.Pointer[simnet.Proxy])
		network.Device(simnet.Quirks{NoAdditionals: true, Picky: true}, simnet.Printer("Stays", "a", "10.0.0.1")...)
		leaves := network.Device(simnet.Quirks{}, simnet.Printer("Leaves", "b", "10.0.0.2")...)
		current.Store(startProxy(t, network))
		f := follow(t, newClient(t, via(current)), printers)
		pass(time.Minute)
		f.saw(t, pushclient.Live, "+Leaves", "+Stays")

		current.Load().Server.Shutdown(t.Context())
		leaves.Unplug()
		network.Device(simnet.Quirks{}, simnet.Printer("Comes", "c", "10.0.0.3")...)
		current.Store(startProxy(t, network))
		pass(999 * time.Millisecond) // the Retry Delay
		f.saw(t, pushclient.Offline)
		pass(3 * second)
		f.saw(t, pushclient.Live, "+Comes", "-Leaves")
	})
}

func TestRecordsAgeOutWithoutAServer(t *testing.T) {
	for grace, want := range map[time.Duration]time.Duration{0: 4500 * second, 30 * second: 30 * second} {
		synctest.Test(t, func(t *testing.T) {
			network := simnet.NewNetwork(t)
			network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...)
			proxy := startProxy(t, network)
			options := direct(proxy)
			options.Grace = grace
			f := follow(t, newClient(t, options), printers)
			pass(time.Minute)
			proxy.Kill()
			pass(want - second)
			f.saw(t, pushclient.Offline, "+P")
			pass(second)
			f.saw(t, pushclient.Offline, "-P")
		})
	}
}

// resolver returns options that discover through p, and reach proxies by address.
func resolver(p *simnet.Proxy, proxies map[string]*simnet.Proxy) pushclient.Options {
	plain := simnet.Listen()
	go p.Server.ServeTCP(plain)
	return pushclient.Options{
		Resolvers: []string{"10.0.0.53"}, TLS: &tls.Config{InsecureSkipVerify: true},
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			if network == "udp" {
				conn, err := plain.Dial(ctx, network, address)
				return datagrams{conn}, err
			} else if proxies[address] == nil {
				return nil, errors.New("no route")
			}
			return proxies[address].Listener.Dial(ctx, network, address)
		},
	}
}

// datagrams makes a stream look like a UDP socket.
type datagrams struct{ net.Conn }

func (d datagrams) Write(msg []byte) (int, error) { return d.Conn.Write(dso.AppendFrame(nil, msg)) }

func (d datagrams) Read(buf []byte) (int, error) {
	msg, err := dso.ReadFrame(d.Conn)
	return copy(buf, msg), err
}

func TestDiscoveryAndFailoverWithNoFalseRemoval(t *testing.T) {
	for title, test := range map[string]struct {
		fail func(*simnet.Proxy)
		took time.Duration
	}{
		"killed": {(*simnet.Proxy).Kill, 0},
		"cut off": {func(p *simnet.Proxy) {
			_ = p.Listener.Close()
			p.Listener.Connections()[0].Cut()
		}, 20 * second},
	} {
		t.Run(title, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				network := simnet.NewNetwork(t)
				network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...)
				names, first, backup := startProxy(t, network), startProxy(t, network), startProxy(t, network)
				names.Config.Self.Addresses = []netip.Addr{netip.MustParseAddr("10.0.0.1")}
				names.Config.Peers = []bridge.Server{{Name: wire.MustName("two.example"), Addresses: []netip.Addr{netip.MustParseAddr("10.0.0.2")}, PushPort: 8853, Priority: 1}}
				names.Bridge.Configure(names.Config)
				f := follow(t, newClient(t, resolver(names, map[string]*simnet.Proxy{"10.0.0.1:853": first, "10.0.0.2:8853": backup})), printers)
				pass(time.Hour)
				f.saw(t, pushclient.Live, "+P")
				if backup.Server.Stats().Sessions != 0 {
					t.Error("priority was ignored")
				}
				test.fail(first)
				pass(test.took)
				if backup.Server.Stats().Subscriptions != 1 {
					t.Errorf("not moved over after %v", test.took)
				}
				pass(time.Minute)
				f.saw(t, pushclient.Live)
			})
		})
	}
}

func TestADoubtGoesToTheServerThatIsFollowed(t *testing.T) {
	for _, doubted := range simnet.Records(
		"_ipp._tcp.iot.example. 0 PTR P._ipp._tcp.iot.example.", "P._ipp._tcp.iot.example. 0 SRV 0 0 631 host.iot.example.",
	) {
		synctest.Test(t, func(t *testing.T) {
			network := simnet.NewNetwork(t)
			device := network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...)
			names, backup := startProxy(t, network), startProxy(t, network)
			names.Config.Peers = []bridge.Server{{Name: wire.MustName("two.example"), Addresses: []netip.Addr{netip.MustParseAddr("10.0.0.2")}, PushPort: 853, Priority: 1}}
			names.Bridge.Configure(names.Config)
			proxies := map[string]*simnet.Proxy{"10.0.0.2:853": backup}
			client := newClient(t, resolver(names, proxies))
			f := follow(t, client, printers)
			pass(time.Minute)
			device.Unplug()
			proxies["10.0.0.1:853"] = startProxy(t, network) // the preferred one is back, and knows nothing
			if err := client.Reconfirm(t.Context(), doubted); err != nil {
				t.Fatal(err)
			}
			pass(5 * second)
			f.saw(t, pushclient.Live, "+P", "-P")
		})
	}
}

func TestServersAreChosenByWeight(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		names := startProxy(t, simnet.NewNetwork(t))
		names.Config.Self.Weight = 9
		names.Config.Peers = []bridge.Server{{Name: wire.MustName("two.example"), Addresses: []netip.Addr{netip.MustParseAddr("10.0.0.2")}, PushPort: 853, Weight: 1}}
		names.Bridge.Configure(names.Config)
		client, light := newClient(t, resolver(names, nil)), 0
		for range 2000 {
			if servers, err := client.Discover(t.Context(), printers.Name); err != nil {
				t.Fatal(err)
			} else if servers[0].Name == "two.example" {
				light++
			}
		}
		if queries := names.Server.Stats().Queries; light < 100 || light > 300 || queries > 4 {
			t.Errorf("the lighter came first %d times of 2000, after %d queries", light, queries)
		}
	})
}

func TestPollingFallbackAndTheWayBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := simnet.NewNetwork(t)
		device, proxy := network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...), startProxy(t, network)
		proxy.Config.Self.PushPort = 0
		proxy.Bridge.Configure(proxy.Config)
		f := follow(t, newClient(t, resolver(proxy, map[string]*simnet.Proxy{"10.0.0.1:853": proxy})), printers)
		pass(second)
		f.saw(t, pushclient.Polling, "+P")
		if !errors.Is(f.last.Err, pushclient.ErrNoPushServer) {
			t.Errorf("the reason is %v", f.last.Err)
		}
		device.Goodbye()
		pass(11 * second) // the TTL and two seconds have not passed
		f.saw(t, pushclient.Polling)
		pass(second)
		f.saw(t, pushclient.Polling, "-P")

		proxy.Config.Self.PushPort = 853
		proxy.Bridge.Configure(proxy.Config)
		pass(13 * second)
		f.saw(t, pushclient.Live)
	})
}

func TestTheServerIsVerifiedByDefault(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		proxy := startProxy(t, simnet.NewNetwork(t))
		conn, _ := proxy.Listener.Connect("10.0.0.2")
		probe := tls.Client(conn, proxy.Trust)
		if err := probe.Handshake(); err != nil {
			t.Fatal(err)
		}
		pin := pushclient.Pin(probe.ConnectionState().PeerCertificates[0])
		const other = "sha256/AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="
		for i, test := range []struct {
			options pushclient.Options
			trusted bool
		}{
			{pushclient.Options{}, false},
			{pushclient.Options{TLS: proxy.Trust}, true},
			{pushclient.Options{TLS: &tls.Config{RootCAs: proxy.Trust.RootCAs, ServerName: "other.example"}}, false},
			{pushclient.Options{Pins: []string{other, pin}}, true},
			{pushclient.Options{Pins: []string{other}, TLS: proxy.Trust}, false},
		} {
			test.options.Server, test.options.Dial = simnet.ServerName, proxy.Listener.Dial
			_, err := newClient(t, test.options).Query(t.Context(), wire.Question{Name: wire.MustName("iot.example"), Type: dns.TypeSOA})
			if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted == test.trusted || test.trusted && err != nil {
				t.Errorf("case %d: %v", i, err)
			}
		}
		if _, err := pushclient.New(pushclient.Options{Pins: []string{"abc"}}); err == nil {
			t.Error("a malformed pin was accepted")
		}
	})
}

func TestARefusedSubscriptionWaitsAndSparesTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := simnet.NewNetwork(t)
		proxy := startProxy(t, network)
		client := newClient(t, direct(proxy))
		foreign := follow(t, client, wire.Question{Name: wire.MustName("_ipp._tcp.lab.example"), Type: dns.TypePTR})
		foreign.saw(t, pushclient.Offline)
		if refused, ok := errors.AsType[*pushclient.RefusedError](foreign.last.Err); !ok || refused.Rcode != dns.RcodeNotAuth {
			t.Errorf("got %v", foreign.last.Err)
		}
		follow(t, client, printers).saw(t, pushclient.Live)
		lab, _ := network.Zone("lab.example")
		proxy.Config.Zones = append(proxy.Config.Zones, lab)
		proxy.Bridge.Configure(proxy.Config)
		pass(299 * second)
		foreign.saw(t, pushclient.Offline)
		pass(second)
		foreign.saw(t, pushclient.Live)
	})
}

func TestConnectionCloseIsHonouredByOption(t *testing.T) {
	for honour, connections := range map[bool]int{false: 1, true: 3} {
		synctest.Test(t, func(t *testing.T) {
			proxy := startProxy(t, simnet.NewNetwork(t))
			proxy.Options.ConnectionClose, proxy.Options.Limits.Sessions = true, 1
			proxy.Server.Configure(proxy.Options)
			follow(t, newClient(t, direct(proxy)), printers).saw(t, pushclient.Live)
			options := direct(proxy)
			options.ConnectionClose = honour
			client := newClient(t, options)
			for range 3 {
				if soa, err := client.Query(t.Context(), wire.Question{Name: wire.MustName("iot.example"), Type: dns.TypeSOA}); err != nil || len(soa) != 1 {
					t.Fatal(soa, err)
				}
			}
			if got := len(proxy.Listener.Connections()) - 1; got != connections {
				t.Errorf("option %v: %d connections", honour, got)
			}
		})
	}
}

func TestPollingRespectsARetryDelay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		proxy := startProxy(t, simnet.NewNetwork(t))
		proxy.Options.Limits.Sessions = 1
		proxy.Server.Configure(proxy.Options)
		follow(t, newClient(t, direct(proxy)), printers).saw(t, pushclient.Live)
		options := direct(proxy)
		options.NoPolling = false
		follow(t, newClient(t, options), printers)
		pass(59 * second)
		if len(proxy.Listener.Connections()) != 2 {
			t.Errorf("%d connections", len(proxy.Listener.Connections()))
		}
	})
}

func TestAServerInACrashLoopRemovesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, current := simnet.NewNetwork(t), new(atomic.Pointer[simnet.Proxy])
		network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...)
		first := startProxy(t, network)
		current.Store(first)
		f := follow(t, newClient(t, via(current)), printers)
		pass(time.Minute)
		current.Store(startProxy(t, simnet.NewNetwork(t))) // it will not have heard the device yet
		first.Kill()
		pass(second)
		f.saw(t, pushclient.Live, "+P")
		current.Load().Kill()
		pass(time.Minute)
		f.saw(t, pushclient.Offline)
	})
}

func ExampleClient_Subscribe() {
	client, err := pushclient.New(pushclient.Options{Pins: []string{"sha256/47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU="}})
	if err != nil {
		fmt.Println(err)
		return
	}
	defer client.Close()
	q := wire.Question{Name: wire.MustName("_ipp._tcp.br-iot.home.arpa"), Type: dns.TypePTR}
	client.Subscribe(q, func(e pushclient.Event) {
		for _, change := range e.Changes {
			instance, _ := change.Target()
			fmt.Println(instance, "is there:", !change.Removed)
		}
	})
	time.Sleep(time.Minute)
}
