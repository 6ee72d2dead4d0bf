// Package private makes network interfaces that lead nowhere. What is multicast
// on one is heard by this machine's programs, and by no network.
package private

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// freeAddress returns one that none of ifaces has. No host gives itself one from
// 169.254.255.0/24 (RFC 3927 §2.1), so it hides no neighbour. The search begins
// at the interface's index, so that two processes at once choose differently.
func freeAddress(index int, ifaces []ifwatch.Interface) (netip.Addr, error) {
	const hosts = 254
	var taken []netip.Addr
	for _, iface := range ifaces {
		for _, p := range iface.Addrs {
			taken = append(taken, p.Addr())
		}
	}
	for i := range hosts {
		address := netip.AddrFrom4([4]byte{169, 254, 255, byte(1 + (index+i)%hosts)})
		if !slices.Contains(taken, address) {
			return address, nil
		}
	}
	return netip.Addr{}, errors.New("every address in 169.254.255.0/24 is in use")
}
