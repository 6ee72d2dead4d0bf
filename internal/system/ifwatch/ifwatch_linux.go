package ifwatch

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

var interfaceFlags = map[uint32]net.Flags{
	unix.IFF_UP: net.FlagUp, unix.IFF_RUNNING: net.FlagRunning, unix.IFF_BROADCAST: net.FlagBroadcast,
	unix.IFF_LOOPBACK: net.FlagLoopback, unix.IFF_POINTOPOINT: net.FlagPointToPoint, unix.IFF_MULTICAST: net.FlagMulticast,
}

func interfaces() ([]net.Interface, error) {
	messages, err := untilWhole(dump, unix.RTM_GETLINK)
	return parseInterfaces(messages), err
}

func parseInterfaces(messages []syscall.NetlinkMessage) (ifaces []net.Interface) {
	const ethernetAddressLen = 6 // a tunnel has its IP address there
	for _, m := range messages {
		var link rtnetlink.LinkMessage
		// It refuses statistics of a size that it does not know, as a later kernel's
		// may be. All that we need comes before them.
		_ = link.UnmarshalBinary(m.Data)
		if link.Attributes == nil {
			continue
		}
		iface := net.Interface{Index: int(link.Index), Name: link.Attributes.Name, MTU: int(link.Attributes.MTU)}
		for bit, flag := range interfaceFlags {
			if link.Flags&bit != 0 {
				iface.Flags |= flag
			}
		}
		if mac := link.Attributes.Address; len(mac) == ethernetAddressLen && slices.Max(mac) > 0 {
			iface.HardwareAddr = mac
		}
		ifaces = append(ifaces, iface)
	}
	return ifaces
}

// addresses reads them all at once. Package net reads the whole table anew for
// each interface, and does not say which are still tentative.
func addresses([]net.Interface) (map[int][]netip.Prefix, error) {
	messages, err := untilWhole(dump, unix.RTM_GETADDR)
	return parseAddresses(messages), err
}

// parseAddresses returns the usable addresses by the index of their interface.
func parseAddresses(messages []syscall.NetlinkMessage) map[int][]netip.Prefix {
	addrs := map[int][]netip.Prefix{}
	for _, m := range messages {
		var a rtnetlink.AddressMessage
		err := a.UnmarshalBinary(m.Data) // which fails for a family other than IP
		if err != nil || a.Attributes == nil || a.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) != 0 {
			continue
		}
		ip := a.Attributes.Local // on a point-to-point link, Address is the far end
		if ip == nil {
			ip = a.Attributes.Address
		}
		if addr, ok := netip.AddrFromSlice(ip); ok {
			addrs[int(a.Index)] = append(addrs[int(a.Index)], netip.PrefixFrom(addr, int(a.PrefixLength)))
		}
	}
	return addrs
}

// Watch signals on the channel when an interface may have changed, until ctx
// ends.
func Watch(ctx context.Context) (<-chan struct{}, error) {
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: groups})
	if err != nil {
		return nil, fmt.Errorf("watch the interfaces: %w", err)
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	changed := make(chan struct{}, 1)
	go func() {
		for {
			// Only the arrival of a message matters. An overrun counts as one.
			if _, err := conn.Receive(); err != nil && !errors.Is(err, unix.ENOBUFS) {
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
