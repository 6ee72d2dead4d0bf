package bridge

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

func (s *scope) suppresses() bool { return !s.origin.KeepUnusable && !s.isSurveying() }

// An addressFault is why clients do not get an address. A later one says more.
type addressFault uint8

const (
	noFault addressFault = iota
	noAddress
	linkLocal
	onlyIPv6
	loopback
	otherRealm
	thisMachine
	notItsOwn
	reservedName
)

func (f addressFault) String() string {
	return [...]string{
		noAddress:    "its host gives no address",
		linkLocal:    "its host has only link-local addresses, which other subnets cannot reach",
		onlyIPv6:     `its host has no IPv4 address, which address = "self" needs`,
		thisMachine:  "its host is this machine, which speaks for itself",
		loopback:     "its host has a loopback address, which other machines cannot reach",
		otherRealm:   "its host's addresses are in a realm of other clients",
		notItsOwn:    "its host claims an address that cannot be its own; name it in hosts if it is",
		reservedName: "its host has a name that clients send their traffic to; name it in hosts to share it",
	}[f]
}

// usable reports whether the scope's clients can reach addr (RFC 8766 §5.5.2).
func (s *scope) usable(addr netip.Addr) bool { return s.faultOf(addr) == noFault }

func (s *scope) faultOf(addr netip.Addr) addressFault {
	addr = addr.Unmap()
	switch {
	case !s.suppresses(), s.isStandIn(addr), addr.IsLoopback() && s.mayUseLoopback(addr):
		return noFault
	case addr.IsLoopback():
		return loopback
	case addr.IsLinkLocalUnicast():
		return linkLocal
	case !addr.IsGlobalUnicast():
		return notItsOwn
	}
	fault := noFault
	for i, realm := range s.layout.Realms {
		if realm.holds(addr) {
			if s.realms[i:i+1] == inRealm {
				return noFault
			}
			fault = otherRealm
		}
	}
	return fault
}

func (r Realm) holds(addr netip.Addr) bool {
	return slices.ContainsFunc(r.Networks, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// A host that runs containers or a VPN also announces addresses of networks
// that only it can reach, such as Docker's 172.17.0.1. They are left out while
// it has an IPv4 address on the link (RFC 8766 §5.5.2).

// Tailscale's addresses are from these. Other IPv6 addresses off the link stay,
// since a Thread border router gives those of its mesh.
var (
	sharedSpace = netip.MustParsePrefix("100.64.0.0/10") // RFC 6598
	tailnetIPv6 = netip.MustParsePrefix("fd7a:115c:a1e0::/48")
)

func isInnerAddress(addr netip.Addr) bool {
	return addr.Is4() && addr.IsPrivate() || sharedSpace.Contains(addr) || tailnetIPv6.Contains(addr)
}

func (o *origin) isOnLink(addr netip.Addr) bool {
	return slices.ContainsFunc(o.Subnets, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// isForeign reports whether e is such an address off the link that no
// realm accounts for.
func (e *entry) isForeign() bool {
	s := e.view.scope
	if s.link != "" && s.isOfOwnHost(e.Record) {
		return !s.isOnClientsLink(e.Record)
	}
	if !isAddressType(e.Type) || s.origin == nil || !s.suppresses() || s.origin.Remote {
		return false
	}
	addr, _ := e.Addr()
	isInRealm := slices.ContainsFunc(s.layout.Realms, func(r Realm) bool { return r.holds(addr) })
	return isInnerAddress(addr) && !s.origin.isOnLink(addr) && !isInRealm
}

func (e *entry) isOnLink() bool {
	if s := e.view.scope; s.link != "" && s.isOfOwnHost(e.Record) {
		return s.isOnClientsLink(e.Record)
	}
	o := e.view.scope.origin
	if e.Type != dns.TypeA || o == nil {
		return false
	}
	addr, _ := e.Addr()
	return o.isOnLink(addr)
}

// mayShow reports whether e has what it waits for, and no better address.
func (e *entry) mayShow() bool {
	if e.gate != nil && e.gate.visible == 0 && !e.isPresumed() || e.awaitsOpening() {
		return false
	}
	s := e.view.scope
	return s.faultOfClaim(e.Record) == noFault && (!e.isForeign() || !e.view.hasHostOnLink()) && s.vets(e.Record)
}

func (v *view) addressesKey() viewKey { return viewKey{wire.Question{Name: v.key.Name}, addressesView} }

func (v *view) hasHostOnLink() bool {
	if v.key.Type == dns.TypeAAAA {
		v = v.scope.views[v.addressesKey()]
	}
	return v != nil && v.onLink > 0
}

// followOtherFamily lets a view of IPv6 addresses know of the IPv4 ones, if e depends on them.
func (v *view) followOtherFamily(e *entry) {
	if v.key.Type == dns.TypeAAAA && e.isForeign() && !slices.Contains(v.held(), v.scope.views[v.addressesKey()]) {
		v.hold(v.scope.open(v.addressesKey(), v.asker.Value()))
	}
}

// countOnLink notes that e has come or gone.
func (v *view) countOnLink(e *entry, sign int32) {
	if !e.isOnLink() {
		return
	}
	had := v.onLink > 0
	v.onLink += sign
	if had == (v.onLink > 0) {
		return
	}
	v.reviewForeign()
	if ipv6 := v.scope.views[viewKey{Question: wire.Question{Name: v.key.Name, Type: dns.TypeAAAA}}]; ipv6 != nil {
		ipv6.reviewForeign()
	}
}

func (v *view) reviewForeign() {
	for _, e := range v.entries.All() {
		if e.isForeign() {
			e.show(e.mayShow())
		}
	}
}
