//go:build unix && !linux

package mdns

import (
	"errors"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// tune has nothing to offer here. Receive drops the packets of other links.
func tune(int, string) {}

// localAddress is the wildcard if the port is free. Only one socket gets a unicast
// packet (§15.1), and binding to the group leaves those to another responder.
func (s *udpSocket) localAddress() netip.Addr {
	wildcard := netip.IPv4Unspecified()
	if s.IsIPv6() {
		wildcard = netip.IPv6Unspecified()
	}
	// A child forked meanwhile would hold the port until its exec.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	if fd, err := bind(wildcard, s.state.Load().Interface, false); err == nil && unix.Close(fd) == nil {
		return wildcard
	}
	return s.group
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
