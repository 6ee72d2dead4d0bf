package ifwatch

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
)

func TestFlags(t *testing.T) {
	const up = net.FlagUp | net.FlagRunning
	for name, test := range map[string]struct {
		flags            net.Flags
		isUp, multicasts bool
	}{
		"Ethernet":      {up | net.FlagBroadcast | net.FlagMulticast, true, true},
		"no carrier":    {net.FlagUp | net.FlagMulticast, false, true},
		"multicast off": {up | net.FlagBroadcast, true, false},
		"WireGuard":     {up | net.FlagPointToPoint, true, false},
		"tun":           {up | net.FlagPointToPoint | net.FlagMulticast, true, false},
		"loopback":      {up | net.FlagLoopback | net.FlagMulticast, true, false},
	} {
		iface := Interface{Interface: net.Interface{Flags: test.flags}}
		if iface.IsUp() != test.isUp || iface.CarriesMulticast() != test.multicasts {
			t.Errorf("%s: up %v, carries multicast %v", name, iface.IsUp(), iface.CarriesMulticast())
		}
	}
}

func TestSubnetsAreSortedAndDistinctWithoutLinkLocalOnes(t *testing.T) {
	var iface Interface
	for _, addr := range []string{"fd00::1/64", "fe80::1/64", "192.168.1.1/24", "169.254.0.1/16", "192.168.1.2/24", "10.0.0.1/8"} {
		iface.Addrs = append(iface.Addrs, netip.MustParsePrefix(addr))
	}
	if got := fmt.Sprint(iface.Subnets()); got != "[10.0.0.0/8 192.168.1.0/24 fd00::/64]" {
		t.Errorf("got %s", got)
	}
}

func TestListHasLoopback(t *testing.T) {
	list, err := List()
	if !slices.ContainsFunc(list, func(i Interface) bool {
		return i.Flags&net.FlagLoopback != 0 && slices.Contains(i.Addrs, netip.MustParsePrefix("127.0.0.1/8"))
	}) {
		t.Errorf("got %v, %v", list, err)
	}
}
