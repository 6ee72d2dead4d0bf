package neighbours

import (
	"net"
	"net/netip"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const discardPort = 9

// solicit has the kernel ask for each address, by sending it an empty datagram,
// which takes no privilege. It returns those to which one could be sent.
func (l link) solicit(addrs []netip.Addr) (sent []netip.Addr) {
	for _, addr := range addrs {
		var err error
		switch {
		case addr.Is4():
			out := unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(l.Index)})
			err = sendEmpty(unix.AF_INET, &unix.SockaddrInet4{Addr: addr.As4(), Port: discardPort}, out)
		case l.routesDirectly(addr):
			out := unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(l.Index)})
			err = sendEmpty(unix.AF_INET6, &unix.SockaddrInet6{Addr: addr.As16(), Port: discardPort}, out)
		default:
			continue
		}
		if err == nil {
			sent = append(sent, addr)
		}
	}
	return sent
}

// sendEmpty has a socket for each datagram, since those that await an address
// would fill a shared one. Unlike package net's, it refuses to broadcast.
func sendEmpty(family int, to unix.Sockaddr, control []byte) error {
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	return unix.Sendmsg(fd, nil, control, to, unix.MSG_DONTROUTE)
}

// routesDirectly reports whether an IPv6 address is reached on the link without
// a gateway. IPv6 ignores MSG_DONTROUTE.
func (l link) routesDirectly(addr netip.Addr) bool {
	routes, err := l.conn.Route.Get(&rtnetlink.RouteMessage{
		Family: unix.AF_INET6, DstLength: 128,
		Attributes: rtnetlink.RouteAttributes{Dst: addr.AsSlice(), OutIface: uint32(l.Index)},
	})
	if err != nil || len(routes) != 1 {
		return false
	}
	route := routes[0].Attributes
	return int(route.OutIface) == l.Index && route.Gateway == nil
}

// probe has the kernel check a stale entry now, which a datagram makes it do only
// after 5 s. It takes CAP_NET_ADMIN, as does the firewall that waits for the answer.
func (l link) probe(addr netip.Addr, mac net.HardwareAddr) (isProbed bool) {
	entry := &rtnetlink.NeighMessage{
		Family: unix.AF_INET6, Index: uint32(l.Index), State: unix.NUD_PROBE,
		Attributes: &rtnetlink.NeighAttributes{Address: addr.AsSlice(), LLAddress: mac},
	}
	if addr.Is4() {
		entry.Family = unix.AF_INET
	}
	_, err := l.conn.Execute(entry, unix.RTM_NEWNEIGH, netlink.Request|netlink.Acknowledge)
	return err == nil
}
