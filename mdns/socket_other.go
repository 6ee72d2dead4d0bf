//go:build unix && !linux

package mdns

import (
	"errors"
	"net"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// tune has nothing to offer here. Receive drops the packets of other links.
func tune(int, string) {}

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
	return errors.Join(c.JoinGroup(&s.iface, &net.UDPAddr{IP: s.group.AsSlice()}), c.SetMulticastInterface(&s.iface))
}
