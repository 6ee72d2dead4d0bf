package ifwatch

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

var interfaceFlags = map[uint32]net.Flags{
	unix.IFF_UP: net.FlagUp, unix.IFF_RUNNING: net.FlagRunning, unix.IFF_BROADCAST: net.FlagBroadcast,
	unix.IFF_LOOPBACK: net.FlagLoopback, unix.IFF_POINTOPOINT: net.FlagPointToPoint, unix.IFF_MULTICAST: net.FlagMulticast,
}

func interfaces() ([]net.Interface, error) {
	messages, err := untilWhole(dump, unix.RTM_GETLINK)
	if err != nil {
		return nil, err
	}
	return parseInterfaces(messages)
}

func parseInterfaces(messages []syscall.NetlinkMessage) (ifaces []net.Interface, err error) {
	for _, m := range messages {
		if m.Header.Type != unix.RTM_NEWLINK || len(m.Data) < unix.SizeofIfInfomsg {
			continue
		}
		attributes, err := syscall.ParseNetlinkRouteAttr(&m)
		if err != nil {
			return nil, err
		}
		ifaces = append(ifaces, parseInterface(m.Data, attributes))
	}
	return ifaces, nil
}

// parseInterface takes a struct ifinfomsg and what follows it.
func parseInterface(info []byte, attributes []syscall.NetlinkRouteAttr) net.Interface {
	const ethernetAddressLen = 6 // a tunnel has its IP address there
	iface := net.Interface{Index: int(binary.NativeEndian.Uint32(info[4:]))}
	for bit, flag := range interfaceFlags {
		if binary.NativeEndian.Uint32(info[8:])&bit != 0 {
			iface.Flags |= flag
		}
	}
	for _, a := range attributes {
		switch {
		case a.Attr.Type == unix.IFLA_IFNAME:
			iface.Name = unix.ByteSliceToString(a.Value)
		case a.Attr.Type == unix.IFLA_MTU && len(a.Value) == 4:
			iface.MTU = int(binary.NativeEndian.Uint32(a.Value))
		case a.Attr.Type == unix.IFLA_ADDRESS && len(a.Value) == ethernetAddressLen && slices.Max(a.Value) > 0:
			iface.HardwareAddr = slices.Clone(a.Value)
		}
	}
	return iface
}

// addresses reads them all at once. Package net reads the whole table anew for
// each interface, and does not say which are still tentative.
func addresses([]net.Interface) (map[int][]netip.Prefix, error) {
	messages, err := untilWhole(dump, unix.RTM_GETADDR)
	if err != nil {
		return nil, err
	}
	return parseAddresses(messages)
}

// parseAddresses returns the usable addresses by the index of their interface.
func parseAddresses(messages []syscall.NetlinkMessage) (map[int][]netip.Prefix, error) {
	addrs := map[int][]netip.Prefix{}
	for _, m := range messages {
		if m.Header.Type != unix.RTM_NEWADDR || len(m.Data) < unix.SizeofIfAddrmsg {
			continue
		}
		bits, flags, index := int(m.Data[1]), m.Data[2], int(binary.NativeEndian.Uint32(m.Data[4:])) // struct ifaddrmsg
		if flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) != 0 {
			continue
		}
		attributes, err := syscall.ParseNetlinkRouteAttr(&m)
		if err != nil {
			return nil, err
		}
		var addr netip.Addr
		for _, a := range attributes {
			// On a point-to-point link, IFA_ADDRESS is the far end.
			if a.Attr.Type == unix.IFA_LOCAL || a.Attr.Type == unix.IFA_ADDRESS && !addr.IsValid() {
				addr, _ = netip.AddrFromSlice(a.Value)
			}
		}
		if addr.IsValid() {
			addrs[index] = append(addrs[index], netip.PrefixFrom(addr, bits))
		}
	}
	return addrs, nil
}

// Watch signals on the channel when an interface may have changed, until ctx
// ends.
func Watch(ctx context.Context) (<-chan struct{}, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("watch the interfaces: %w", err)
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	groups := uint32(unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR)
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		_ = socket.Close()
		return nil, fmt.Errorf("watch the interfaces: %w", err)
	}
	context.AfterFunc(ctx, func() { _ = socket.Close() })
	changed := make(chan struct{}, 1)
	go func() {
		// Only the arrival of a message matters. An overrun counts as one.
		for buf := make([]byte, 64); ; {
			if _, err := socket.Read(buf); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
			select {
			case changed <- struct{}{}:
			default:
			}
		}
	}()
	return changed, nil
}
