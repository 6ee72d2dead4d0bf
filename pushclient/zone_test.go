package pushclient_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/wire"
)

func browse(t *testing.T, client *pushclient.Client, services int) []*follower {
	followers := []*follower{follow(t, client, printers)}
	synctest.Wait()
	for i := range services {
		followers = append(followers,
			follow(t, client, question(dns.TypeSRV, "P%d._t%d._tcp.iot.example", i, i%30)),
			follow(t, client, question(dns.TypeA, "h%d.hosts.example", i)))
	}
	return followers
}

func TestResolverTrafficDoesNotGrowWithSubscriptions(t *testing.T) {
	for title, test := range map[string]struct {
		target     string
		open, down bool
		want       pushclient.State
	}{
		"live":        {"proxy.example", true, false, pushclient.Live},
		"port closed": {"proxy.example", false, false, pushclient.Polling},
		"no Push":     {"", false, false, pushclient.Polling},
		"server down": {"proxy.example", false, true, pushclient.Offline},
	} {
		t.Run(title, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newSite().add("iot.example", test.target, "10.0.0.1").add("hosts.example", test.target, "10.0.0.1")
				s.down = test.down
				if test.open {
					s.proxies["10.0.0.1:853"] = proxyOf(t, "iot.example", "hosts.example")
				}
				followers := browse(t, newClient(t, s.options()), 300)
				pass(5 * second)
				first := s.asked()
				pass(55 * second)
				t.Logf("%d queries in 5 s and %d in a minute", first, s.asked())
				if n := count(followers, test.want); first >= 20 || s.asked() > 30 || n != len(followers) {
					t.Errorf("%d of %d are %v", n, len(followers), test.want)
				}
			})
		})
	}
}

func TestPollingThroughTheResolverIsPaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite().add("iot.example", "", "10.0.0.1").add("hosts.example", "", "10.0.0.1")
		s.noDirect = true
		followers := browse(t, newClient(t, s.options()), 300)
		pass(time.Minute)
		if s.asked() > 450 {
			t.Errorf("%d queries in a minute", s.asked())
		}
		pass(3 * time.Minute)
		if count(followers, pushclient.Polling) != len(followers) {
			t.Errorf("only %d were answered", count(followers, pushclient.Polling))
		}
	})
}

func TestNestedZonesReachTheirOwnServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite().add("lab.iot.example", "inner.example", "10.0.0.2").add("iot.example", "outer.example", "10.0.0.1")
		outer, inner := proxyOf(t, "iot.example"), proxyOf(t, "lab.iot.example")
		s.proxies["10.0.0.1:853"], s.proxies["10.0.0.2:853"] = outer, inner
		client := newClient(t, s.options())
		for _, q := range []wire.Question{
			printers, question(dns.TypeA, "h.iot.example"),
			question(dns.TypePTR, "_ipp._tcp.lab.iot.example"), question(dns.TypeA, "h.lab.iot.example"), question(dns.TypeTXT, "lab.iot.example"),
			question(dns.TypeA, "g.iot.example"),
		} {
			follow(t, client, q)
			synctest.Wait()
		}
		if a, b := outer.Server.Stats().Subscriptions, inner.Server.Stats().Subscriptions; a != 3 || b != 3 {
			t.Errorf("the outer has %d and the inner %d", a, b)
		}
	})
}

// empty is a backend that has nothing, and fails TXT questions.
type empty struct{ pushserver.Backend }

func (empty) Subscribe(q wire.Question, _ lookup.Client, deliver func(*lookup.Update)) (func(), error) {
	if q.Type == dns.TypeTXT {
		return nil, lookup.ErrBusy
	}
	deliver(new(lookup.Update))
	return func() {}, nil
}

func emptyProxy(t testing.TB, limits pushserver.Limits) *simnet.Proxy {
	proxy := simnet.NewProxy(t)
	proxy.Kill()
	proxy.Options.Limits = limits
	proxy.Server = pushserver.New(empty{proxy.Bridge}, proxy.Options)
	proxy.Listener = proxy.Listen(nil)
	return proxy
}

func hosts(t *testing.T, client *pushclient.Client, from, to int) (followers []*follower) {
	for i := from; i < to; i++ {
		followers = append(followers, follow(t, client, question(dns.TypeA, "h%d.iot.example", i)))
	}
	synctest.Wait()
	return followers
}

func TestSessionsOpenAsTheyFillAndCloseWhenSpare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		proxy := emptyProxy(t, pushserver.Limits{Subscriptions: 100})
		client := newClient(t, direct(proxy))
		kept, rest := hosts(t, client, 0, 50), hosts(t, client, 50, 950)
		if n, stats := count(rest, pushclient.Live), proxy.Server.Stats(); n != len(rest) || stats.Sessions != 10 {
			t.Errorf("%d are live; %+v", n, stats)
		}
		for _, f := range rest {
			f.Close()
		}
		pass(time.Minute)
		if count(kept, pushclient.Live) != len(kept) || proxy.Server.Stats().Sessions != 1 {
			t.Errorf("%+v", proxy.Server.Stats())
		}
	})
}

func TestRoomIsTakenUpSoonAfterItAppears(t *testing.T) {
	for title, limits := range map[string]pushserver.Limits{
		"the server is full": {TotalSubscriptions: 40},
		"no more sessions":   {Subscriptions: 40, Sessions: 1},
	} {
		t.Run(title, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				proxy := emptyProxy(t, limits)
				client := newClient(t, direct(proxy))
				first, waiting := hosts(t, client, 0, 40), hosts(t, client, 40, 45)
				pass(10 * second)
				if count(waiting, pushclient.Live) == len(waiting) || len(proxy.Listener.Connections()) > 3 {
					t.Fatalf("%d connections; %+v", len(proxy.Listener.Connections()), proxy.Server.Stats())
				}
				for _, f := range first {
					f.Close()
				}
				pass(3 * second)
				if count(waiting, pushclient.Live) != len(waiting) {
					t.Errorf("%d are live", count(waiting, pushclient.Live))
				}
			})
		})
	}
}

func TestAQuestionThatFoundNoRoomWaitsOutTheRetryDelay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		proxy := emptyProxy(t, pushserver.Limits{TotalSubscriptions: 40})
		hosts(t, newClient(t, direct(proxy)), 0, 45)
		pass(second)
		refused := proxy.Server.Stats().OverLimit.Subscriptions
		pass(55 * second)
		// Each of the five may still have a try or two to come. Every 2 s would make over a hundred.
		if now := proxy.Server.Stats().OverLimit.Subscriptions; refused == 0 || now > refused+10 {
			t.Errorf("%d refusals became %d", refused, now)
		}
	})
}

func TestAQuestionThatAlwaysFailsSparesTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		proxy := emptyProxy(t, pushserver.Limits{})
		client := newClient(t, direct(proxy))
		follow(t, client, question(dns.TypeTXT, "bad.iot.example"))
		for i := range 20 {
			good := hosts(t, client, i, i+1)
			pass(5 * second)
			if count(good, pushclient.Live) != 1 {
				t.Fatalf("number %d is held back", i)
			}
		}
		if n := proxy.Server.Stats().Sessions; n > 3 {
			t.Errorf("%d sessions", n)
		}
	})
}

func BenchmarkHundredThousandSubscriptions(b *testing.B) {
	for b.Loop() {
		proxy := emptyProxy(b, pushserver.Limits{})
		client, done := newClient(b, direct(proxy)), make(chan struct{})
		var live atomic.Int64
		for i := range 100_000 {
			client.Subscribe(question(dns.TypeA, "h%d.iot.example", i), func(e pushclient.Event) {
				if e.State == pushclient.Live && live.Add(1) == 100_000 {
					close(done)
				}
			})
		}
		select {
		case <-done:
		case <-time.After(30 * second):
			b.Fatalf("%d are live", live.Load())
		}
		b.ReportMetric(float64(proxy.Server.Stats().Sessions), "sessions")
		client.Close()
	}
}

func TestReachFollowsTheServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		current := new(atomic.Pointer[simnet.Proxy])
		current.Store(proxyOf(t, "iot.example"))
		client := newClient(t, via(current))
		before := client.Reach(t.Context(), domain)
		current.Load().Kill()
		during := client.Reach(t.Context(), domain)
		current.Store(proxyOf(t, "iot.example"))
		pass(5 * second)
		if after := client.Reach(t.Context(), domain); before != nil || during == nil || after != nil {
			t.Error(before, during, after)
		}
	})
}

func TestEverythingFailsAfterClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		proxy, ctx := proxyOf(t, "iot.example"), context.Background()
		for _, options := range []pushclient.Options{direct(proxy), newSite().add("iot.example", "proxy.example", "10.0.0.1").options()} {
			client := newClient(t, options)
			client.Close()
			_, queried := client.Query(ctx, printers)
			_, discovered := client.Discover(ctx, domain)
			f := follow(t, client, printers)
			f.saw(t, pushclient.Offline)
			for i, err := range []error{queried, discovered, f.last.Err, client.Reach(ctx, domain), client.Reconfirm(ctx, simnet.Record("h.iot.example. 0 A 10.0.0.9"))} {
				if !errors.Is(err, pushclient.ErrClosed) {
					t.Errorf("call %d: %v", i, err)
				}
			}
		}
	})
}
