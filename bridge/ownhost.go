package bridge

import (
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// This file applies [Zone.HasOwnHosts].

// isOfOwnHost reports whether r gives a spelt-out host an address of this machine.
func (s *scope) isOfOwnHost(r wire.Record) bool {
	addr, ok := r.Addr()
	return ok && s.origin.HasOwnHosts && s.layout.isOwn(addr) && s.origin.spelt[dnssd.Fold(s.origin.hostNames(r.Name)[0])]
}

func (s *scope) isOnClientsLink(r wire.Record) bool {
	addr, _ := r.Addr()
	return s.layout.hasAddress(s.link, func(own netip.Addr) bool { return own == addr })
}

func (s *scope) mayUseLoopback(addr netip.Addr) bool {
	return s.origin.Remote || s.link == "" && s.origin.isOnLink(addr)
}

// hasAddress reports whether one of this machine's addresses on an interface matches.
func (l *layout) hasAddress(name string, matches func(netip.Addr) bool) bool {
	return slices.ContainsFunc(l.Interfaces, func(iface lookup.Interface) bool {
		return iface.Name == name && slices.ContainsFunc(iface.Addrs, func(p netip.Prefix) bool { return matches(p.Addr()) })
	})
}
