// Package neighbours finds the MAC addresses of the hosts on a link.
package neighbours

import (
	"context"
	"net"
	"net/netip"
)

// Find returns the MAC of each of addrs that is on the named interface. It needs
// no privilege, and finds nothing except on Linux.
//
// It has the kernel ask for the addresses that it does not know, and waits up to
// a second. Call it again for those left out: one call asks for only so many, and
// a host that has been quiet for minutes takes five seconds to be confirmed.
//
// A MAC was confirmed in the last five minutes, and a call has the kernel check it
// again. So once an address passes to another host, a call may still return the
// old MAC, but one ten seconds after that does not.
func Find(ctx context.Context, iface string, addrs []netip.Addr) map[netip.Addr]net.HardwareAddr {
	var bare []netip.Addr
	for _, addr := range addrs {
		bare = append(bare, asInTable(addr))
	}
	known := find(ctx, iface, bare)
	found := map[netip.Addr]net.HardwareAddr{}
	for _, addr := range addrs {
		if mac := known[asInTable(addr)]; mac != nil {
			found[addr] = mac
		}
	}
	return found
}

func asInTable(addr netip.Addr) netip.Addr { return addr.WithZone("").Unmap() }
