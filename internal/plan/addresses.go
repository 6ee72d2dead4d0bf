package plan

import (
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// Port returns the port of a listen address.
func Port(address string) uint16 {
	_, text, _ := net.SplitHostPort(address)
	port, _ := strconv.ParseUint(text, 10, 16)
	return uint16(port)
}

// ClientInterfaces returns those on which clients reach the proxy: the shares'
// targets and the links, but not one that is only a share's source.
func (p *Plan) ClientInterfaces() (ifaces []ifwatch.Interface) {
	for _, target := range p.Targets {
		// A share to loopback is for a resolver, whose clients are elsewhere.
		if !isLoopback(target) {
			ifaces = append(ifaces, target)
		}
	}
	hasTargets := len(ifaces) > 0
	for _, l := range p.Published() {
		if !l.Implied || !hasTargets {
			ifaces = append(ifaces, l.State)
		}
	}
	return distinctInterfaces(ifaces)
}

func isLoopback(iface ifwatch.Interface) bool { return iface.Flags&net.FlagLoopback != 0 }

// IsTunnel reports whether an interface leads to other machines, but not by multicast.
func IsTunnel(iface ifwatch.Interface) bool {
	return iface.Index != 0 && !iface.CarriesMulticast() && !isLoopback(iface)
}

// Addresses returns those at which clients are likely to reach the proxy: the
// configured ones, or else its own on the [Plan.ClientInterfaces].
func (p *Plan) Addresses() (addrs []netip.Addr) {
	if len(p.Bridge.Self.Addresses) > 0 {
		return slices.Clone(p.Bridge.Self.Addresses)
	}
	for _, iface := range p.ClientInterfaces() {
		for _, prefix := range iface.Addrs {
			if !prefix.Addr().IsLinkLocalUnicast() {
				addrs = append(addrs, prefix.Addr())
			}
		}
	}
	return addrs
}

// DNSAddress returns where a resolver is likely to reach the proxy, if anywhere.
// A port other than 53 suggests a resolver on the same machine.
func (p *Plan) DNSAddress(cfg *config.Config) netip.AddrPort {
	if len(cfg.Listen.DNS) == 0 {
		return netip.AddrPort{}
	}
	listen, port := cfg.Listen.DNS[0], Port(cfg.Listen.DNS[0])
	if bound, err := netip.ParseAddrPort(listen); err == nil && !bound.Addr().IsUnspecified() {
		return bound
	}
	if port != 53 || strings.HasPrefix(listen, "localhost:") {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), port)
	}
	if addrs := p.Addresses(); len(addrs) > 0 {
		return netip.AddrPortFrom(addrs[0], port)
	}
	return netip.AddrPort{}
}
