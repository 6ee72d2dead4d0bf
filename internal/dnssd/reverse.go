package dnssd

import (
	"net/netip"
	"slices"
	"strconv"

	"github.com/sdproxy/sdproxy/wire"
)

var (
	inAddrArpa = wire.MustName("in-addr.arpa")
	ip6Arpa    = wire.MustName("ip6.arpa")
)

// IsReverse reports whether name is in a reverse-mapping tree.
func IsReverse(name wire.Name) bool { return name.Within(inAddrArpa) || name.Within(ip6Arpa) }

// ReverseZones returns the zones that cover a prefix. Zones end on a label, so
// a /22 is four of them, and a /25 has a part of one.
func ReverseZones(prefix netip.Prefix) []wire.Name {
	step, size := 8, prefix.Addr().BitLen()
	if prefix.Addr().Is6() {
		step = 4
	}
	bits := min((prefix.Bits()+step-1)/step*step, size-step)
	base := prefix.Masked().Addr().AsSlice()
	var zones []wire.Name
	for i := range 1 << max(0, bits-prefix.Bits()) {
		octets := slices.Clone(base)
		if bits > 0 {
			octets[(bits-1)/8] |= byte(i << (-bits & 7))
		}
		addr, _ := netip.AddrFromSlice(octets)
		zone := wire.ReverseName(addr)
		for range (size - bits) / step {
			_, zone = zone.Cut()
		}
		zones = append(zones, zone)
	}
	return zones
}

// ReverseAddr returns the address whose reverse name is name.
func ReverseAddr(name wire.Name) (netip.Addr, bool) {
	if !IsReverse(name) {
		return netip.Addr{}, false
	}
	labels := slices.Collect(name.Labels())
	var octets []byte
	switch len(labels) {
	case 4 + 2:
		for i := 3; i >= 0; i-- {
			octet, _ := strconv.ParseUint(labels[i], 10, 8)
			octets = append(octets, byte(octet))
		}
	case 32 + 2:
		for i := 31; i > 0; i -= 2 {
			octet, _ := strconv.ParseUint(labels[i]+labels[i-1], 16, 8)
			octets = append(octets, byte(octet))
		}
	}
	// The way back rejects whatever did not parse, and odd spellings.
	addr, ok := netip.AddrFromSlice(octets)
	return addr, ok && wire.ReverseName(addr).Equal(name)
}
