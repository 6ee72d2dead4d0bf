// Package ifwatch lists the network interfaces and says when they change.
package ifwatch

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
)

// An Interface is a network interface at one moment.
type Interface struct {
	net.Interface
	// Addrs are its usable addresses, with their prefix lengths.
	Addrs []netip.Prefix
}

// IsUp reports whether the interface can carry packets.
func (i Interface) IsUp() bool { return i.Flags&net.FlagUp != 0 && i.Flags&net.FlagRunning != 0 }

// CarriesMulticast reports whether mDNS can reach other hosts on the interface.
// A tunnel such as WireGuard's or Tailscale's may have the flag, but cannot.
func (i Interface) CarriesMulticast() bool {
	return i.Flags&net.FlagMulticast != 0 && i.Flags&(net.FlagPointToPoint|net.FlagLoopback) == 0
}

// Subnets returns the interface's networks, in order, without link-local ones.
func (i Interface) Subnets() (subnets []netip.Prefix) {
	for _, p := range i.Addrs {
		if !p.Addr().IsLinkLocalUnicast() && !slices.Contains(subnets, p.Masked()) {
			subnets = append(subnets, p.Masked())
		}
	}
	slices.SortFunc(subnets, netip.Prefix.Compare)
	return subnets
}

// List returns all interfaces.
func List() ([]Interface, error) {
	ifaces, err := interfaces()
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	addrs, err := addresses(ifaces)
	if err != nil {
		return nil, fmt.Errorf("list the interfaces' addresses: %w", err)
	}
	list := make([]Interface, len(ifaces))
	for i, iface := range ifaces {
		list[i] = Interface{iface, addrs[iface.Index]}
	}
	return list, nil
}

// Broadcasts returns the broadcast address of each IPv4 subnet that has one (RFC 3021 §2.2).
func (i Interface) Broadcasts() (addrs []netip.Addr) {
	for _, p := range i.Addrs {
		if !p.Addr().Is4() || p.Bits() > 30 {
			continue
		}
		var last [4]byte
		binary.BigEndian.PutUint32(last[:], binary.BigEndian.Uint32(p.Addr().AsSlice())|^uint32(0)>>p.Bits())
		if addr := netip.AddrFrom4(last); !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}
