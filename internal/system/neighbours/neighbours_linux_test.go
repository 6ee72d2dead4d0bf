package neighbours

import (
	"context"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const routerMAC, deviceMAC, formerMAC = "02:00:00:00:00:01", "02:00:00:00:00:07", "02:00:00:00:00:66"

// newRouter returns one that has a device on its interface iot.
func newRouter(t *testing.T) *testnet.Host {
	t.Helper()
	network := testnet.New(t)
	router := network.Host("router").Plug("lan", "10.1.0.1/24", "fe80::1/64").Plug("iot", "10.2.0.1/16", "fd00:2::1/64", "fe80::1/64")
	device := network.Host("device").Plug("iot", "10.2.0.7/16", "169.254.0.7/16", "fd00:2::7/64", "fe80::7/64")
	router.Batch("link set iot address " + routerMAC)
	device.Batch("link set iot address " + deviceMAC)
	return router
}

// findOn calls Find on a host, without any capability.
func findOn(ctx context.Context, host *testnet.Host, iface string, texts ...string) map[string]string {
	host.T.Helper()
	var addrs []netip.Addr
	for _, text := range texts {
		addrs = append(addrs, netip.MustParseAddr(text))
	}
	found := map[string]string{}
	if err := host.Inside(func() error {
		header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
		var all [2]unix.CapUserData
		if err := unix.Capget(&header, &all[0]); err != nil {
			return err
		}
		none := all
		none[0].Effective, none[1].Effective = 0, 0
		if err := unix.Capset(&header, &none[0]); err != nil {
			return err
		}
		for addr, mac := range Find(ctx, iface, addrs) {
			found[addr.String()] = mac.String()
		}
		return unix.Capset(&header, &all[0])
	}); err != nil {
		host.T.Fatalf("%v", err)
	}
	return found
}

func ended() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

func TestHostsAreFoundOnTheirOwnInterface(t *testing.T) {
	router := newRouter(t)
	want := map[string]string{"10.2.0.1": routerMAC, "fe80::1": routerMAC}
	for _, addr := range []string{"10.2.0.7", "::ffff:10.2.0.7", "169.254.0.7", "fd00:2::7", "fe80::7", "fe80::7%iot"} {
		want[addr] = deviceMAC
	}
	addrs := []string{"10.2.255.255", "224.0.0.251", "ff02::fb", "127.0.0.1", "::"}
	for addr := range want {
		addrs = append(addrs, addr)
	}
	var got map[string]string
	testnet.Eventually(t, "all are found", func() bool {
		got = findOn(t.Context(), router, "iot", addrs...)
		return len(got) >= len(want)
	})
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
	for _, iface := range []string{"lan", "lo", "nosuch0"} {
		if got := findOn(ended(), router, iface, "10.2.0.1", "10.2.0.7", "fe80::7"); len(got) > 0 {
			t.Errorf("%s has %v", iface, got)
		}
	}
}

func TestNothingGoesToAGatewayOrAnotherInterface(t *testing.T) {
	router := newRouter(t)
	router.Via("10.2.0.7").Via("fd00:2::7").Batch("route add fd00:2::99/128 via fd00:2::7\nroute add fd00:1::/64 dev lan")
	findOn(ended(), router, "iot", "10.9.0.9", "10.1.0.9", "fd00:9::9", "fd00:2::99", "fd00:1::9")
	table := router.Run("ip", "neighbour")
	if strings.Contains(table, "10.2.0.7") || strings.Contains(table, "fd00:2::7") || strings.Contains(table, "dev lan") {
		t.Errorf("the kernel looked for:\n%s", table)
	}
}

func TestAnAddressPassesToAnotherHost(t *testing.T) {
	router := newRouter(t)
	router.Batch("ntable change name arp_cache dev iot delay_probe 10 retrans 20\nneighbour add 10.2.0.7 dev iot nud stale lladdr " + formerMAC)
	testnet.Eventually(t, "the new host is found", func() bool {
		return findOn(t.Context(), router, "iot", "10.2.0.7")["10.2.0.7"] == deviceMAC
	})
}

func TestAnEntryLongUnconfirmedIsNotBelieved(t *testing.T) {
	for _, state := range []uint16{unix.NUD_STALE, unix.NUD_DELAY, unix.NUD_PROBE} {
		for age, want := range map[time.Duration]bool{time.Minute: true, time.Hour: false} {
			ages := &rtnetlink.NeighCacheInfo{Confirmed: uint32(age / clockTick)}
			if isBelieved(rtnetlink.NeighMessage{State: state, Attributes: &rtnetlink.NeighAttributes{CacheInfo: ages}}) != want {
				t.Errorf("state %#x after %v: want %v", state, age, want)
			}
		}
	}
}

func TestACallAsksForOnlySoMany(t *testing.T) {
	router := newRouter(t)
	var addrs []string
	for i := range 3000 {
		addrs = append(addrs, net.IPv4(10, 2, byte(1+i/256), byte(i)).String())
	}
	findOn(ended(), router, "iot", addrs...)
	if n := strings.Count(router.Run("ip", "-4", "neighbour"), "dev iot"); n != maxUnknown {
		t.Errorf("the kernel looked for %d", n)
	}
}
