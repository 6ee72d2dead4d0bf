package pushclient_test

import (
	"context"
	"net"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	addSecond    = name + "0001 0001 00000001 0004 0a000002"
	removeSecond = name + "0001 0001 ffffffff 0004 0a000002"
)

var addresses = question(dns.TypeA, "a.z")

func TestLiveSubscriptionsHaveNoGoroutines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := newClient(t, direct(emptyProxy(t, pushserver.Limits{})))
		before := runtime.NumGoroutine()
		live := count(hosts(t, client, 0, 500), pushclient.Live)
		if more := runtime.NumGoroutine() - before; live != 500 || more > 20 {
			t.Errorf("%d more goroutines for %d subscriptions", more, live)
		}
	})
}

func TestWaitingSubscriptionsHaveNoGoroutines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		options, isBack := direct(emptyProxy(t, pushserver.Limits{})), new(atomic.Bool)
		dial := options.Dial
		options.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
			if isBack.Load() {
				return dial(ctx, network, address)
			}
			<-ctx.Done()
			return nil, ctx.Err()
		}
		options.NoPolling = true
		client := newClient(t, options)
		before := runtime.NumGoroutine()
		followers := hosts(t, client, 0, 500)
		for range 20 { // while it dials, and while it backs off
			// The count includes goroutines that are just ending, so it allows half of one for each.
			if more := runtime.NumGoroutine() - before; more > len(followers)/2 {
				t.Fatalf("%d more goroutines", more)
			}
			pass(second / 2)
		}
		for _, f := range followers[:300] {
			f.Close()
		}
		isBack.Store(true)
		pass(15 * second)
		if live := count(followers, pushclient.Live); live != 200 {
			t.Errorf("%d are live", live)
		}
	})
}

func TestARemovalAndAnAddWithANewTTLAreNoChange(t *testing.T) {
	scripted(t, func(t *testing.T, server simnet.Peer, client *pushclient.Client, f *follower) {
		var changes []wire.Change
		client.Subscribe(addresses, func(e pushclient.Event) { changes = e.Changes })
		synctest.Wait()
		server.Send(push + "0026" + removeSecond + addSecond)
		f.saw(t, pushclient.Live)
		server.Send(push + "0013" + removeSecond)
		f.saw(t, pushclient.Live, "-10.0.0.2")
		asAdded := wire.Change{Record: simnet.Record("a.z. 120 A 10.0.0.2"), Removed: true}
		if !slices.Equal(changes, []wire.Change{asAdded}) {
			t.Errorf("got %v", changes)
		}
	})
}

func TestABlockedHandlerDelaysNoOtherAndGetsTheNetChange(t *testing.T) {
	scripted(t, func(t *testing.T, server simnet.Peer, client *pushclient.Client, f *follower) {
		events := make(chan pushclient.Event)
		client.Subscribe(addresses, func(e pushclient.Event) { events <- e })
		synctest.Wait()
		server.Send(push + "0013" + removeSecond)
		f.saw(t, pushclient.Live, "-10.0.0.2")
		server.Send(push + "0013" + addSecond)
		f.saw(t, pushclient.Live, "+10.0.0.2")
		server.Send(push + "0013" + removeSecond)
		f.saw(t, pushclient.Live, "-10.0.0.2")
		if first, rest := <-events, <-events; len(first.Changes) != 2 || len(rest.Changes) != 1 || !rest.Changes[0].Removed {
			t.Errorf("got %v and then %v", first, rest)
		}
	})
}

func TestResumedRecordsReachNoOtherSubscription(t *testing.T) {
	scripted(t, func(t *testing.T, _ simnet.Peer, client *pushclient.Client, f *follower) {
		var log []string
		client.Resume(addresses, simnet.Records("a.z. 120 A 10.0.0.1", "a.z. 120 A 10.0.0.3"), func(e pushclient.Event) {
			for _, c := range e.Changes {
				log = append(log, c.String())
			}
		})
		synctest.Wait()
		f.Close()
		synctest.Wait()
		follow(t, client, addresses).saw(t, pushclient.Live, "+10.0.0.1", "+10.0.0.2")
		pass(3 * second)
		want := []string{"add " + simnet.Record("a.z. 120 A 10.0.0.2").String(), "remove " + simnet.Record("a.z. 120 A 10.0.0.3").String()}
		if !slices.Equal(log, want) {
			t.Errorf("got %q", log)
		}
	})
}
