// Package arrival finds out on which interface a connection came in. The local
// address does not say: a host answers for all of its addresses on every link.
package arrival

import (
	"net"
	"net/netip"
	"strconv"
)

// Withheld is the index for a packet whose interface the system should have
// named and did not. No interface has it, so the client is not served.
const Withheld = -1

// An Origin is where a packet or a connection came from.
type Origin struct {
	Remote, Local netip.Addr
	// Index is that of the interface, or 0 if the system has no way to say.
	Index int
}

// Of returns the origin of an accepted connection.
func Of(conn net.Conn) Origin {
	o := Origin{Remote: addrOf(conn.RemoteAddr()), Local: addrOf(conn.LocalAddr())}
	if tcp, ok := conn.(*net.TCPConn); ok {
		o.Index = interfaceOf(tcp, o.Remote.Unmap().Is4())
	}
	if o.Index == 0 {
		o.Index = ZoneIndex(o.Remote)
	}
	return o
}

func addrOf(addr net.Addr) netip.Addr {
	if tcp, ok := addr.(*net.TCPAddr); ok {
		return tcp.AddrPort().Addr()
	}
	return netip.IPv6Loopback() // a pipe or a Unix socket is on this host
}

// ZoneIndex returns the index of the interface that is the zone of a link-local
// address, or 0 if it has no zone.
func ZoneIndex(addr netip.Addr) int {
	if addr.Zone() == "" {
		return 0
	}
	if iface, err := net.InterfaceByName(addr.Zone()); err == nil {
		return iface.Index
	}
	if index, err := strconv.Atoi(addr.Zone()); err == nil {
		return index
	}
	return Withheld
}
