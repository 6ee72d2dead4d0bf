//go:build unix

package mdns

import (
	"net"
	"net/netip"
	"testing"
)

func TestOnLinkFollowsTheInterfacesSubnets(t *testing.T) {
	s := &udpSocket{group: group4}
	s.Follow(net.Interface{}, []netip.Prefix{netip.MustParsePrefix("10.0.1.1/24")})
	s.Follow(net.Interface{}, []netip.Prefix{netip.MustParsePrefix("10.0.0.1/24"), netip.MustParsePrefix("fd00::1/64")})
	for source, want := range map[string]bool{
		"10.0.0.9": true, "fd00::9": true, "169.254.0.9": true, "fe80::9%lan": true,
		"10.0.1.9": false, "fd01::9": false,
	} {
		from := netip.AddrPortFrom(netip.MustParseAddr(source), port)
		if got := s.packet(nil, from, true).OnLink; got != want {
			t.Errorf("%s is on the link: %v, want %v", source, got, want)
		}
	}
}

func TestOnlyANeighbourFoundByARPIsDirect(t *testing.T) {
	for _, test := range []struct {
		source        string
		flags         net.Flags
		unicast, want bool
	}{
		{source: "10.0.1.9", flags: net.FlagBroadcast, want: bypassesRoutes},
		{source: "10.0.1.9", flags: net.FlagBroadcast, unicast: true},
		{source: "10.0.1.9", flags: net.FlagPointToPoint},
		{source: "0.0.0.0", flags: net.FlagBroadcast},
		{source: "255.255.255.255", flags: net.FlagBroadcast},
		{source: "fd01::9", flags: net.FlagBroadcast},
	} {
		s := &udpSocket{group: group4}
		s.Follow(net.Interface{Flags: test.flags}, []netip.Prefix{netip.MustParsePrefix("10.0.0.1/32")})
		from := netip.AddrPortFrom(netip.MustParseAddr(test.source), port)
		if got := s.packet(nil, from, test.unicast).Direct; got != test.want {
			t.Errorf("%+v: got %v", test, got)
		}
	}
}

// ListenAsOnBSD opens a socket that is bound to the wildcard, and to no device.
func ListenAsOnBSD(iface net.Interface, own netip.Prefix) (Socket, error) {
	s, wildcard := &udpSocket{index: iface.Index, group: group4}, netip.IPv4Unspecified()
	if own.Addr().Is6() {
		s.group, wildcard = group6, netip.IPv6Unspecified()
	}
	iface.Name = ""
	s.Follow(iface, []netip.Prefix{own})
	return s, s.open(wildcard)
}
