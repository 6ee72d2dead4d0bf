package ssdp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// A Conn is a UDP socket on one interface.
type Conn struct {
	udp   *net.UDPConn
	conn  *ipv4.PacketConn
	index int
}

// Listen binds local, and joins it if it is a group. It shares the port with other
// programs. Bound to a group or to 255.255.255.255, it takes none of their unicast.
func Listen(iface net.Interface, local netip.AddrPort) (*Conn, error) {
	udp, err := bind(iface, local)
	if err != nil {
		return nil, fmt.Errorf("listen on %v: %w", local, err)
	}
	const hops = 2 // as UPnP has it
	c := &Conn{udp, ipv4.NewPacketConn(udp), iface.Index}
	err = errors.Join(c.conn.SetControlMessage(ipv4.FlagInterface, true), c.conn.SetMulticastInterface(&iface), c.conn.SetMulticastTTL(hops))
	if err == nil && local.Addr().IsMulticast() {
		err = c.conn.JoinGroup(&iface, net.UDPAddrFromAddrPort(local))
	}
	if err != nil {
		c.Close()
		return nil, fmt.Errorf("listen on %v: %w", local, err)
	}
	return c, nil
}

// bind makes the socket by hand because package net turns a group address into the wildcard.
func bind(iface net.Interface, local netip.AddrPort) (*net.UDPConn, error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), "ssdp")
	defer file.Close()
	err = errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), confine(fd, iface))
	if err == nil {
		err = unix.Bind(fd, &unix.SockaddrInet4{Port: int(local.Port()), Addr: local.Addr().As4()})
	}
	if err != nil {
		return nil, err
	}
	conn, err := net.FilePacketConn(file)
	if err != nil {
		return nil, err
	}
	return conn.(*net.UDPConn), nil
}

// Dialer connects, on Linux, only to hosts on an interface. A route may lead the
// address of one of them elsewhere, as when a VPN has a part of the same subnet.
func Dialer(iface string) *net.Dialer {
	return &net.Dialer{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = confine(int(fd), net.Interface{Name: iface}) })
		return errors.Join(controlErr, err)
	}}
}

// Receive returns the next datagram from the interface. buf must be longer than
// [MaxMessage] for an oversized message to show as one.
func (c *Conn) Receive(buf []byte) (data []byte, from netip.AddrPort, err error) {
	for {
		n, control, source, err := c.conn.ReadFrom(buf)
		if err != nil {
			return nil, from, err
		}
		if control != nil && control.IfIndex == c.index {
			from = source.(*net.UDPAddr).AddrPort()
			return buf[:n], netip.AddrPortFrom(from.Addr().Unmap(), from.Port()), nil
		}
	}
}

// Send sends by the interface. from is its own address if that is not valid.
func (c *Conn) Send(data []byte, from netip.Addr, to netip.AddrPort) error {
	_, err := c.conn.WriteTo(data, &ipv4.ControlMessage{IfIndex: c.index, Src: from.AsSlice()}, net.UDPAddrFromAddrPort(to))
	return err
}

// Close ends a Receive.
func (c *Conn) Close() { _ = c.conn.Close() }
