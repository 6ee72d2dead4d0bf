package daemon_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

func TestMain(m *testing.M) { simnet.Main(m) }

// patience ends a wait that has failed.
const patience = time.Minute

func loopback(t *testing.T) ifwatch.Interface {
	ifaces, err := ifwatch.List()
	i := slices.IndexFunc(ifaces, func(i ifwatch.Interface) bool { return i.Flags&net.FlagLoopback != 0 && i.IsUp() })
	if i < 0 {
		t.Skipf("needs a loopback interface: %v", err)
	}
	return ifaces[i]
}

// start runs a daemon until the test ends.
func start(t *testing.T, load func() (*config.Config, error)) *daemon.Daemon {
	t.Helper()
	cfg, err := load()
	if err != nil {
		t.Fatal(err)
	}
	d, err := daemon.Start(cfg, zerolog.Nop(), daemon.Private)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { d.Stop(context.Background()) })
	return d
}

func liveHeap() uint64 {
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc
}

// TestSoak churns devices, clients and the configuration over real sockets, so
// it is also where the race detector sees the parts together.
func TestSoak(t *testing.T) {
	simnet.SkipIfShort(t)
	lo, stateDir := loopback(t), t.TempDir()
	load := func() (*config.Config, error) {
		return config.Parse("soak", fmt.Appendf(nil, `
			state_dir = %q
			listen = {dns = ["127.0.0.1:0"], tls = ["127.0.0.1:0"], status = ""}
			link = [{interface = %q, domain = "soak.example", rule = [{deny_instances = ["*%d"]}]}]`, stateDir, lo.Name, rand.N(10)))
	}
	d := start(t, load)
	sockets, err := mdns.Listen(lo.Interface, lo.Addrs)
	if err != nil {
		t.Fatal(err)
	}
	device := simnet.NewDevice(sockets[0], simnet.Quirks{})
	defer device.Unplug()

	for began := time.Now(); d.State().Links[0].Stats().Received == 0; { // until all of the daemon is running
		if time.Since(began) > patience {
			t.Fatalf("the daemon hears nothing on %s; the link's problem: %q", lo.Name, d.State().Links[0].Problem)
		}
		device.Announce(simnet.Record("soak.local. 1 A 192.0.2.1"))
		time.Sleep(50 * time.Millisecond)
	}
	goroutines, heap := runtime.NumGoroutine(), liveHeap()
	const workers, rounds = 8, 150
	ctx, cancel := context.WithTimeout(t.Context(), 5*patience)
	defer cancel()
	var churn sync.WaitGroup
	for worker := range workers {
		churn.Go(func() {
			for round := range rounds {
				if err := visit(ctx, d, device, worker*rounds+round); err != nil {
					t.Error(err)
					return
				}
				if round%50 == 0 && d.Reload(load) != nil {
					t.Error("a reload failed")
				}
			}
		})
	}
	churn.Wait()
	if state := d.State(); state.Server().Updates == 0 || state.Server().Reconfirms != workers*rounds {
		t.Errorf("the churn did not happen: %+v", state.Server())
	}

	for began := time.Now(); ; time.Sleep(250 * time.Millisecond) {
		state := d.State()
		left := state.Server().Sessions + state.Server().Subscriptions + state.Bridge().Views + state.Bridge().QuestionsInFlight + state.Links[0].Stats().Questions
		const spareCapacity = 2 << 20 // maps do not shrink
		if left == 0 && runtime.NumGoroutine() <= goroutines && liveHeap() < heap+spareCapacity {
			return
		} else if time.Since(began) > patience {
			t.Fatalf("%d goroutines after %d, %d bytes after %d, %+v %+v %+v", runtime.NumGoroutine(), goroutines, liveHeap(), heap, state.Server(), state.Bridge(), state.Links[0].Stats())
		}
	}
}

func visit(ctx context.Context, d *daemon.Daemon, device *simnet.Device, n int) error {
	records := simnet.Service(fmt.Sprint("S", n), "_soak._tcp", fmt.Sprint("soak", n), "192.0.2.1")
	device.Announce(records...)
	defer device.Goodbye(records...)
	client, _ := pushclient.New(pushclient.Options{Server: d.Addrs().TLS.String(), TLS: &tls.Config{InsecureSkipVerify: true}})
	defer client.Close()
	for _, name := range []string{"_soak._tcp", fmt.Sprint("soak", n), fmt.Sprint("absent", n)} {
		client.Subscribe(wire.Question{Name: wire.MustName(name + ".soak.example"), Type: dns.TypeANY}, func(pushclient.Event) {})
	}
	if err := client.Reconfirm(ctx, simnet.Record(fmt.Sprintf("soak%d.soak.example. 0 A 192.0.2.1", n))); err != nil {
		return err
	}
	// Nobody waits for the answer.
	query, _ := new(dns.Msg).SetQuestion(fmt.Sprintf("soak%d.soak.example.", n), dns.TypeA).Pack()
	if conn, err := net.Dial("udp", d.Addrs().DNS.String()); err == nil {
		_, _ = conn.Write(query)
		_ = conn.Close()
	}
	return nil
}
