//go:build !linux

package route

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// lookUp goes by the source address that a connected UDP socket is given.
func lookUp(addr netip.Addr) (string, error) {
	const discardPort = 9
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, discardPort)))
	if err != nil {
		return "", err
	}
	defer conn.Close()
	source := conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap().WithZone("")
	ifaces, err := ifwatch.List()
	if err != nil {
		return "", err
	}
	for _, iface := range ifaces {
		if slices.ContainsFunc(iface.Addrs, func(p netip.Prefix) bool { return p.Addr() == source }) {
			return iface.Name, nil
		}
	}
	return "", fmt.Errorf("no interface has the address %s", source)
}
