//go:build unix

package mdns

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/sdproxy/sdproxy/internal/system/arrival"
)

const (
	hopLimit = 255 // §11
	// receiveBuffer holds the burst in which a print server lists its queues.
	receiveBuffer = 2 << 20
	sendTimeout   = 100 * time.Millisecond
	ethernetMTU   = 1500 // devices on a jumbo link may still not take more (§17)
	unicastQueue  = 256  // packets
)

// Listen opens a socket for each address family in which the interface has an
// address. addrs are those addresses, with their prefix lengths. It fails only if no
// family can be opened; to learn why one cannot, give only that family's.
//
// The sockets have two further methods. Follow(net.Interface, []netip.Prefix)
// tells one of the interface's new MTU and addresses, and Dropped() uint64 counts
// the packets that came faster than they were read.
func Listen(iface net.Interface, addrs []netip.Prefix) ([]Socket, error) {
	var sockets []Socket
	var errs []error
	for _, group := range []netip.Addr{group4, group6} {
		hasAddress := slices.ContainsFunc(addrs, func(p netip.Prefix) bool { return p.Addr().Is6() == group.Is6() })
		if !hasAddress || group.Is6() && iface.Flags&net.FlagLoopback != 0 {
			continue
		}
		s := &udpSocket{index: iface.Index, group: group, unicast: make(chan datagram, unicastQueue)}
		s.Follow(iface, addrs)
		if err := s.open(localAddress(group)); err != nil {
			errs = append(errs, fmt.Errorf("join %s on %s: %w", group, iface.Name, err))
			continue
		}
		sockets = append(sockets, s)
	}
	switch {
	case len(sockets) > 0:
		return sockets, nil
	case len(errs) > 0:
		return nil, errors.Join(errs...)
	}
	return nil, fmt.Errorf("%s has no IP address; give it one", iface.Name)
}

type udpSocket struct {
	*net.UDPConn
	index    int // of the interface
	group    netip.Addr
	state    atomic.Pointer[interfaceState]
	received []byte // control message of the packet being read

	unicast     chan datagram // those that another socket received for this one
	stopUnicast func()

	overflowed, kernelDrops atomic.Uint64
}

// An interfaceState is what may change while a socket is open.
type interfaceState struct {
	net.Interface
	subnets []netip.Prefix
	// sent is the control message of every packet written. It is nil while the
	// interface has no address of the socket's family.
	sent []byte
}

type datagram struct {
	data []byte
	from netip.AddrPort
}

// Follow adopts the interface's present MTU and addresses.
func (s *udpSocket) Follow(iface net.Interface, addrs []netip.Prefix) {
	state := &interfaceState{Interface: iface, subnets: slices.Clone(addrs)}
	own := slices.DeleteFunc(slices.Clone(addrs), func(p netip.Prefix) bool { return p.Addr().Is6() != s.IsIPv6() })
	switch {
	case len(own) == 0:
	case s.IsIPv6():
		state.sent = (&ipv6.ControlMessage{IfIndex: s.index}).Marshal()
	default:
		// Without a source, Linux sends from 0.0.0.0 on the loopback interface.
		// A lone address may be outside the devices' subnet, and may move away.
		source := own[max(0, slices.IndexFunc(own, func(p netip.Prefix) bool { return !p.IsSingleIP() }))]
		state.sent = append([]byte{}, (&ipv4.ControlMessage{IfIndex: s.index, Src: source.Addr().AsSlice()}).Marshal()...)
	}
	s.state.Store(state)
}

// Dropped counts the packets that came faster than they were read.
func (s *udpSocket) Dropped() uint64 {
	if count := arrival.Dropped(s.UDPConn); count > 0 { // a closed socket has none
		s.kernelDrops.Store(count)
	}
	return s.kernelDrops.Load() + s.overflowed.Load()
}

func (s *udpSocket) open(local netip.Addr) (err error) {
	s.UDPConn, err = listen(local, s.state.Load().Interface)
	if errors.Is(err, unix.EADDRINUSE) {
		return fmt.Errorf("%w: another program holds port 5353 alone (disallow-other-stacks in avahi-daemon.conf?)", err)
	} else if err != nil {
		return err
	}
	if err := s.join(); err != nil {
		_ = s.UDPConn.Close()
		return err
	}
	s.stopUnicast = s.receiveUnicast()
	return nil
}

func (s *udpSocket) Close() error {
	s.stopUnicast()
	s.Dropped() // the last chance to ask
	return s.UDPConn.Close()
}

// listen shares the port. iface is zero for all interfaces.
func listen(address netip.Addr, iface net.Interface) (*net.UDPConn, error) {
	syscall.ForkLock.RLock()
	fd, err := bind(address, iface)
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
func bind(address netip.Addr, iface net.Interface) (fd int, err error) {
	domain, local := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Port: port, Addr: address.As16(), ZoneId: uint32(iface.Index)})
	if address.Is4() {
		domain, local = unix.AF_INET, &unix.SockaddrInet4{Port: port, Addr: address.As4()}
	}
	fd, err = unix.Socket(domain, unix.SOCK_DGRAM, 0)
	if err != nil {
		return -1, err
	}
	unix.CloseOnExec(fd)

	// An option that fails shows when it matters: in bind.
	if address.Is4In6() {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0)
	} else if address.Is6() {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1)
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer)
	tune(fd, iface.Name)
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
		c := ipv6.NewPacketConn(s.UDPConn)
		return errors.Join(s.addMembership(), c.SetMulticastLoopback(true), c.SetMulticastHopLimit(hopLimit),
			c.SetHopLimit(hopLimit), c.SetControlMessage(wanted, true))
	}
	const wanted = ipv4.FlagDst | ipv4.FlagInterface
	s.received = ipv4.NewControlMessage(wanted)
	c := ipv4.NewPacketConn(s.UDPConn)
	return errors.Join(s.addMembership(), c.SetMulticastLoopback(true), c.SetMulticastTTL(hopLimit),
		c.SetTTL(hopLimit), c.SetControlMessage(wanted, true))
}

func (s *udpSocket) IsIPv6() bool { return s.group.Is6() }

func (s *udpSocket) Room() int {
	const ipv6AndUDPHeaders = 48
	return min(s.state.Load().MTU, ethernetMTU) - ipv6AndUDPHeaders
}

// deliver hands Receive a unicast packet, and wakes it.
func (s *udpSocket) deliver(d datagram) {
	select {
	case s.unicast <- d:
		_ = s.SetReadDeadline(time.Unix(1, 0))
	default:
		s.overflowed.Add(1)
	}
}

func (s *udpSocket) Receive(buf []byte) (Packet, error) {
	for {
		select {
		case d := <-s.unicast:
			return s.packet(buf[:copy(buf, d.data)], d.from, true), nil
		default:
		}
		n, controlLen, _, from, err := s.ReadMsgUDPAddrPort(buf, s.received)
		if errors.Is(err, os.ErrDeadlineExceeded) { // woken by deliver
			_ = s.SetReadDeadline(time.Time{})
			continue
		} else if err != nil {
			return Packet{}, err
		}
		index, to := s.destination(s.received[:controlLen])
		if index == s.index && (to == s.group || !to.IsMulticast()) {
			return s.packet(buf[:n], from, to != s.group), nil
		}
	}
}

func (s *udpSocket) packet(data []byte, from netip.AddrPort, unicast bool) Packet {
	state, source := s.state.Load(), from.Addr().WithZone("")
	onLink := source.IsLinkLocalUnicast() || slices.ContainsFunc(state.subnets, func(p netip.Prefix) bool { return p.Contains(source) })
	return Packet{Data: data, From: from, Unicast: unicast, OnLink: onLink, Direct: !unicast && state.findsByARP(source)}
}

// findsByARP reports whether a packet to addr goes only to a neighbour that
// answers for it. IPv6 would follow a route, and a tunnel's peer may pass it on.
func (s *interfaceState) findsByARP(addr netip.Addr) bool {
	return bypassesRoutes && addr.Is4() && addr.IsGlobalUnicast() && s.Flags&net.FlagBroadcast != 0
}

func (s *udpSocket) destination(control []byte) (index int, to netip.Addr) {
	if s.IsIPv6() {
		return destination6(control)
	}
	var m ipv4.ControlMessage
	_ = m.Parse(control) // a failure leaves an index that matches no interface
	to, _ = netip.AddrFromSlice(m.Dst)
	return m.IfIndex, to.Unmap()
}

func destination6(control []byte) (index int, to netip.Addr) {
	var m ipv6.ControlMessage
	_ = m.Parse(control)
	to, _ = netip.AddrFromSlice(m.Dst)
	return m.IfIndex, to.Unmap()
}

func (s *udpSocket) Send(data []byte, to netip.AddrPort) error {
	control := s.state.Load().sent
	if control == nil {
		return nil // the link has only the other family now
	}
	if to == multicast {
		to = netip.AddrPortFrom(s.group, port)
	}
	// A stalled interface must not stop the link's timer.
	if err := s.SetWriteDeadline(time.Now().Add(sendTimeout)); err != nil {
		return err
	}
	_, _, err := s.WriteMsgUDPAddrPort(data, control, to)
	if errors.Is(err, unix.ENETUNREACH) && !s.IsIPv6() {
		// The source address has just gone, so the kernel must choose another.
		_, _, err = s.WriteMsgUDPAddrPort(data, (&ipv4.ControlMessage{IfIndex: s.index}).Marshal(), to)
	}
	return err
}
