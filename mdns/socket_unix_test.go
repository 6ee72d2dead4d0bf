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
