package bridge

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// This file applies [Rule.StandIn]. The address is replaced before a record enters
// a view, so DNS, Push and mirrors all give the same.

// withStandIn takes a translated address. It fails for one that the scope's clients
// would not have been given.
func (s *scope) withStandIn(r wire.Record) (wire.Record, bool) {
	if s.faultOfOriginal(r) != noFault {
		return r, false
	}
	return wire.NewAddress(r.Name, r.TTL, s.standIn), true
}

// faultOfOriginal judges an address as its device gave it.
func (s *scope) faultOfOriginal(r wire.Record) addressFault {
	addr, _ := r.Addr()
	switch {
	case !s.standIn.IsValid():
	case !addr.Is4():
		return onlyIPv6
	case s.layout.isOwn(addr) && !s.isOfOwnHost(r): // a copy would contest the name with this machine's own responder
		return thisMachine
	}
	return cmp.Or(s.faultOf(addr), s.faultOfClaim(r))
}

func (s *scope) isStandIn(addr netip.Addr) bool { return s.standIn.IsValid() && addr == s.standIn }

func (l *layout) isOwn(addr netip.Addr) bool {
	return slices.ContainsFunc(l.Interfaces, func(iface lookup.Interface) bool {
		return slices.ContainsFunc(iface.Addrs, func(p netip.Prefix) bool { return p.Addr() == addr })
	})
}
