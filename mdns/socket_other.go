//go:build unix && !linux

package mdns

import (
	"errors"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// tune has nothing to offer here. Receive drops the packets of other links.
func tune(int, string) {}

// bypassesRoutes is false because BSD sends unicast only where a route leads.
const bypassesRoutes = false

// localAddress is the wildcard, because BSD sends from the address to which a
// socket is bound, even a group's. The price is that a unicast packet reaches
// only one socket on the port (§15.1), which may be another link's or program's.
func localAddress(group netip.Addr) netip.Addr {
	if group.Is6() {
		return netip.IPv6Unspecified()
	}
	return netip.IPv4Unspecified()
}

// receiveUnicast has nothing to do, as the socket gets them itself.
func (s *udpSocket) receiveUnicast() (stop func()) { return func() {} }

// addMembership also picks the outgoing interface, which a control message
// cannot do on every system.
func (s *udpSocket) addMembership() error {
	var c interface {
		JoinGroup(*net.Interface, net.Addr) error
		SetMulticastInterface(*net.Interface) error
	} = ipv4.NewPacketConn(s.UDPConn)
	if s.IsIPv6() {
		c = ipv6.NewPacketConn(s.UDPConn)
	}
	iface := s.state.Load().Interface
	return errors.Join(c.JoinGroup(&iface, &net.UDPAddr{IP: s.group.AsSlice()}), c.SetMulticastInterface(&iface))
}
