//go:build unix

package mdns

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

var (
	group4 = netip.MustParseAddr("224.0.0.251")
	group6 = netip.MustParseAddr("ff02::fb")
)

const (
	hopLimit = 255 // §11
	// receiveBuffer holds the burst in which a print server lists its queues.
	receiveBuffer = 2 << 20
	sendTimeout   = 100 * time.Millisecond
	ethernetMTU   = 1500 // devices on a jumbo link may still not take more (§17)
)

// Listen opens a socket for each address family in which the interface has an
// address. addrs are those addresses, with their prefix lengths.
func Listen(iface net.Interface, addrs []netip.Prefix) ([]Socket, error) {
	var sockets []Socket
	var errs []error
	for _, group := range []netip.Addr{group4, group6} {
		i := slices.IndexFunc(addrs, func(p netip.Prefix) bool { return p.Addr().Is6() == group.Is6() })
		if i < 0 || group.Is6() && iface.Flags&net.FlagLoopback != 0 {
			continue
		}
		s := &udpSocket{iface: iface, group: group, source: addrs[i].Addr(), subnets: addrs}
		if err := s.open(); err != nil {
			errs = append(errs, fmt.Errorf("join %s on %s: %w", group, iface.Name, err))
			continue
		}
		sockets = append(sockets, s)
	}
	switch {
	case len(errs) > 0:
		for _, s := range sockets {
			_ = s.Close()
		}
		return nil, errors.Join(errs...)
	case len(sockets) == 0:
		return nil, fmt.Errorf("%s has no IP address; give it one", iface.Name)
	}
	return sockets, nil
}

type udpSocket struct {
	*net.UDPConn
	iface         net.Interface
	group, source netip.Addr
	subnets       []netip.Prefix
	received      []byte // control message of the packet being read
	sent          []byte // control message of every packet written
}

func (s *udpSocket) open() (err error) {
	// Only one socket gets a unicast packet (§15.1). If another responder has
	// the port, binding to the group leaves those packets to it.
	address := netip.IPv4Unspecified()
	if s.IsIPv6() {
		address = netip.IPv6Unspecified()
	}
	if !s.isFree(address) {
		address = s.group
	}
	if s.UDPConn, err = s.listen(address); errors.Is(err, unix.EADDRINUSE) {
		return fmt.Errorf("%w: another program holds port 5353 alone (disallow-other-stacks in avahi-daemon.conf?)", err)
	} else if err != nil {
		return err
	}
	if err = s.join(); err != nil {
		_ = s.Close()
	}
	return err
}

func (s *udpSocket) isFree(address netip.Addr) bool {
	// A child forked meanwhile would hold the port until its exec.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := s.bind(address, false)
	return err == nil && unix.Close(fd) == nil
}

func (s *udpSocket) listen(address netip.Addr) (*net.UDPConn, error) {
	syscall.ForkLock.RLock()
	fd, err := s.bind(address, true)
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), "mdns")
	defer file.Close()
	conn, err := net.FilePacketConn(file)
	if err != nil {
		return nil, err
	}
	return conn.(*net.UDPConn), nil
}

// bind makes the socket by hand because package net turns a group address
// into the wildcard. The caller holds the fork lock.
func (s *udpSocket) bind(address netip.Addr, shared bool) (fd int, err error) {
	domain, local := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Port: port, Addr: address.As16(), ZoneId: uint32(s.iface.Index)})
	if address.Is4() {
		domain, local = unix.AF_INET, &unix.SockaddrInet4{Port: port, Addr: address.As4()}
	}
	if fd, err = unix.Socket(domain, unix.SOCK_DGRAM, 0); err != nil {
		return -1, err
	}
	unix.CloseOnExec(fd)

	// An option that fails shows when it matters: in bind.
	if address.Is6() {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1)
	}
	if shared {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer)
	}
	tune(fd, s.iface.Name)
	if err := unix.Bind(fd, local); err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

func (s *udpSocket) join() error {
	if s.IsIPv6() {
		const wanted = ipv6.FlagDst | ipv6.FlagInterface
		s.received = ipv6.NewControlMessage(wanted)
		s.sent = (&ipv6.ControlMessage{IfIndex: s.iface.Index}).Marshal()
		c := ipv6.NewPacketConn(s.UDPConn)
		return errors.Join(s.addMembership(), c.SetMulticastLoopback(true), c.SetMulticastHopLimit(hopLimit),
			c.SetHopLimit(hopLimit), c.SetControlMessage(wanted, true))
	}
	const wanted = ipv4.FlagDst | ipv4.FlagInterface
	s.received = ipv4.NewControlMessage(wanted)
	// Without a source, Linux sends from 0.0.0.0 on the loopback interface.
	s.sent = (&ipv4.ControlMessage{IfIndex: s.iface.Index, Src: s.source.AsSlice()}).Marshal()
	c := ipv4.NewPacketConn(s.UDPConn)
	return errors.Join(s.addMembership(), c.SetMulticastLoopback(true), c.SetMulticastTTL(hopLimit),
		c.SetTTL(hopLimit), c.SetControlMessage(wanted, true))
}

func (s *udpSocket) IsIPv6() bool { return s.group.Is6() }

func (s *udpSocket) Room() int {
	const ipv6AndUDPHeaders = 48
	return min(s.iface.MTU, ethernetMTU) - ipv6AndUDPHeaders
}

func (s *udpSocket) Receive(buf []byte) (Packet, error) {
	for {
		n, controlLen, _, from, err := s.ReadMsgUDPAddrPort(buf, s.received)
		if err != nil {
			return Packet{}, err
		}
		index, to := s.destination(s.received[:controlLen])
		if index != s.iface.Index || to.IsMulticast() && to != s.group {
			continue
		}
		source := from.Addr().WithZone("")
		onLink := source.IsLinkLocalUnicast() || slices.ContainsFunc(s.subnets, func(p netip.Prefix) bool { return p.Contains(source) })
		return Packet{Data: buf[:n], From: from, Unicast: to != s.group, OnLink: onLink}, nil
	}
}

func (s *udpSocket) destination(control []byte) (index int, to netip.Addr) {
	var dst net.IP
	if s.IsIPv6() {
		var m ipv6.ControlMessage
		_ = m.Parse(control) // a failure leaves an index that matches no interface
		index, dst = m.IfIndex, m.Dst
	} else {
		var m ipv4.ControlMessage
		_ = m.Parse(control)
		index, dst = m.IfIndex, m.Dst
	}
	to, _ = netip.AddrFromSlice(dst)
	return index, to.Unmap()
}

func (s *udpSocket) Send(data []byte, to netip.AddrPort) error {
	if to == multicast {
		to = netip.AddrPortFrom(s.group, port)
	}
	// A stalled interface must not stop the link's timer.
	if err := s.SetWriteDeadline(time.Now().Add(sendTimeout)); err != nil {
		return err
	}
	_, _, err := s.WriteMsgUDPAddrPort(data, s.sent, to)
	return err
}
