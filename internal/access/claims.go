package access

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
)

// A device may give any name and any address. Those in this file would turn
// clients against their own network, so they cross only for a host that the
// configuration spells out.

// reservedHosts are the names that clients look up by themselves, and then send
// their traffic to.
var reservedHosts = []string{"wpad", "isatap"}

// IsReservedHost takes a name without its domain.
func IsReservedHost(host string) bool {
	label, _, _ := strings.Cut(host, ".")
	return slices.Contains(reservedHosts, dnssd.Fold(label))
}

// MayClaim reports whether a device on a link with these subnets can have addr.
// It cannot have one that stands for a whole subnet, or one of the proxy's own
// elsewhere. If its link has a subnet, nor can it have one on another of
// the mirrored interfaces. One on loopback is a program on this machine.
func (m *Machine) MayClaim(subnets []netip.Prefix, mirrored []string, addr netip.Addr) bool {
	addr = addr.Unmap()
	switch {
	case addr.IsMulticast(), addr == limitedBroadcast:
		return false
	case m == nil, addr.IsLoopback(), slices.ContainsFunc(subnets, func(p netip.Prefix) bool { return p.Addr().IsLoopback() }):
		return true
	}
	contains := func(subnet netip.Prefix) bool { return subnet.Contains(addr) }
	hasSubnet := func(subnet netip.Prefix) bool { return !subnet.IsSingleIP() && (subnet.Addr().Is4() || addr.Is6()) }
	isOnLink := slices.ContainsFunc(subnets, contains)
	isElsewhere := !isOnLink && slices.ContainsFunc(subnets, hasSubnet)
	for _, h := range m.homes {
		if h.subnet.Contains(addr) && (isElsewhere && slices.Contains(mirrored, h.name) || standsForAll(h.subnet, addr)) {
			return false
		}
	}
	return isOnLink || !m.own[addr]
}

var limitedBroadcast = netip.MustParseAddr("255.255.255.255")

// standsForAll reports whether addr is a subnet's first address or, in IPv4, its
// last. A point-to-point subnet has neither (RFC 3021, RFC 6164).
func standsForAll(subnet netip.Prefix, addr netip.Addr) bool {
	isBroadcast := addr.Is4() && !subnet.Contains(addr.Next())
	return subnet.Bits() < addr.BitLen()-1 && (addr == subnet.Addr() || isBroadcast)
}

// SpeltOut returns the patterns that match only one name.
func SpeltOut(hosts []string) []string {
	return slices.DeleteFunc(slices.Clone(hosts), func(pattern string) bool { return strings.ContainsAny(pattern, "*?") })
}
