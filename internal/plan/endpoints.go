package plan

import (
	"net"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// RoutableAddresses returns those of an interface that mean the same to other
// machines, with IPv4 first.
func RoutableAddresses(iface ifwatch.Interface) (addrs []netip.Addr) {
	for _, prefix := range iface.Addrs {
		if !prefix.Addr().IsLinkLocalUnicast() {
			addrs = append(addrs, prefix.Addr())
		}
	}
	slices.SortStableFunc(addrs, func(a, b netip.Addr) int { return a.BitLen() - b.BitLen() })
	return addrs
}

// EndpointOn returns the first of an interface's routable addresses that one of
// the listeners takes, with its port.
func EndpointOn(iface ifwatch.Interface, listeners []string) (endpoint netip.AddrPort, isListening bool) {
	for _, addr := range RoutableAddresses(iface) {
		for _, listener := range listeners {
			if takes(listener, addr) && Port(listener) != 0 {
				return netip.AddrPortFrom(addr, Port(listener)), true
			}
		}
	}
	return endpoint, false
}

// takes reports whether a listen address receives what is sent to addr.
func takes(listener string, addr netip.Addr) bool {
	host, _, _ := net.SplitHostPort(listener)
	bound, _ := netip.ParseAddr(host)
	switch {
	case host == "localhost":
		return addr.IsLoopback()
	case bound.IsUnspecified():
		return bound.Is4() == addr.Is4()
	}
	return host == "" || bound == addr
}

// IsShownAnything reports whether some client on an interface sees something by DNS Push.
func (p *Plan) IsShownAnything(iface string) bool {
	gate := newDoorway(p)
	for _, a := range p.accounts() {
		for _, s := range a.samples {
			if s.Interface == iface && !s.admission.isRefusal() && s.what != nothing {
				return true
			}
		}
		// Nothing need name an interface that a wider network, or "allow", takes in.
		for _, subnet := range p.subnetsOf(iface) {
			client := gate.clientAt(subnet.Addr().Next())
			client.Interface = iface
			if p.Gate.Admits(client) && !a.decide(client).grant.IsNothing() {
				return true
			}
		}
	}
	return false
}
