package bridge

import (
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/inventory"
	"github.com/sdproxy/sdproxy/wire"
)

// This file puts questions and records to a scope's grant; package access has
// the decision. Every record enters a view through judge, and answers, additional
// records, PUSHes, merges and mirrors are all made from views.

// Permits reports whether r shows the instance of a service type. An empty
// instance stands for the type itself.
func (r *Rule) Permits(serviceType, instance string) bool {
	return (*access.Rule)(r).Permits(serviceType, instance)
}

// mayAsk reports whether q could have an answer for the scope. Other questions
// do not reach the source.
func (s *scope) mayAsk(q wire.Question) bool {
	parsed, _ := s.origin.parse(q.Name)
	// A service may be the host of another, so judge decides on addresses.
	return s.permits(parsed) || isAddressType(q.Type)
}

// permits decides on the name of a service or of a list of them.
func (s *scope) permits(name dnssd.Name) bool {
	switch name.Shape {
	case dnssd.Type, dnssd.Subtype:
		return s.grant.ShowsService(name.Type, "")
	case dnssd.Instance:
		return s.grant.ShowsService(name.Type, name.Label)
	}
	return true
}

// needsVoucher reports whether q is about a host that shows only while a visible
// service points at it.
func (s *scope) needsVoucher(q wire.Question) bool {
	if !s.restricted {
		return false
	}
	parsed, ours := s.origin.parse(q.Name)
	if parsed.Shape != dnssd.Host {
		return isAddressType(q.Type)
	}
	return !ours || !slices.ContainsFunc(s.origin.hostNames(q.Name), s.grant.ShowsHost)
}

// hostNames returns those by which a rule can mean a host. The first is its name
// without the zone's domain.
func (o *origin) hostNames(name wire.Name) []string {
	domain, _ := o.domainOf(name)
	relative, _ := name.Rebase(domain, wire.Name{})
	host := strings.Join(slices.Collect(relative.Labels()), ".")
	if o.Remote {
		return append([]string{host}, dnssd.ShorterHosts(host)...)
	}
	return []string{host}
}

func (s *scope) spellsOut(host string) bool {
	host = dnssd.Fold(host)
	return s.origin.spelt[host] || slices.Contains(strings.Fields(s.spelt), host)
}

// faultOfClaim says whether a device may claim r's name and address.
func (s *scope) faultOfClaim(r wire.Record) addressFault {
	addr, isAddress := r.Addr()
	if s.origin == nil || s.isSurveying() || !isAddress && r.Type != dns.TypeCNAME {
		return noFault
	}
	switch names := s.origin.hostNames(r.Name); {
	case slices.ContainsFunc(names, s.spellsOut):
	case access.IsReservedHost(names[0]):
		return reservedName
	case isAddress && !s.isStandIn(addr) && !s.layout.classes.Machine.MayClaim(s.origin.Subnets, s.layout.Mirrored, addr):
		return notItsOwn
	}
	return noFault
}

// hidesHost reports whether a question about a host has no answer for now.
func (s *scope) hidesHost(q wire.Question) bool {
	return s.needsVoucher(q) && !s.vouches(q.Name) || s.hidesDevice(q)
}

// A condition is what a record waits for: the view that must not be empty.
type condition struct {
	key viewKey
	set bool
}

func needs(kind viewKind, name wire.Name, rrtype uint16) condition {
	return condition{viewKey{wire.Question{Name: name, Type: rrtype}, kind}, true}
}

// judge decides whether a translated record may show, and on what condition.
func (s *scope) judge(r wire.Record) (c condition, allowed bool) {
	o := s.origin
	if addr, ok := r.Addr(); ok && !s.usable(addr) || o.isJunk(r) {
		return c, false
	}
	target, _ := r.Target()
	if addr, ok := dnssd.ReverseAddr(r.Name); ok {
		if s.needsVoucher(wire.Question{Name: target, Type: dns.TypeA}) {
			c = s.vouchedFor(target)
		}
		return c, s.usable(addr)
	}
	owner, _ := o.parse(r.Name)
	pointee, ours := o.parse(target)
	switch {
	case s.needsVoucher(r.Question()):
		return s.vouchedFor(r.Name), true
	case !s.permits(owner):
		return c, false
	case r.Type == dns.TypeSRV && s.verifies(ours):
		return needs(addressesView, target, 0), true
	case r.Type != dns.TypePTR || owner.Shape == dnssd.Host:
		return c, true
	case owner.Shape == dnssd.Types && s.restricted:
		return needs(answersView, target, dns.TypePTR), s.permits(pointee)
	case pointee.Shape == dnssd.Instance && s.needsSRV(ours):
		c = needs(answersView, target, dns.TypeSRV)
	}
	return c, s.permits(pointee)
}

// verifies reports whether a record waits until its target is usable. Upstream has
// seen to that for a remote zone.
func (s *scope) verifies(isTargetOurs bool) bool {
	return isTargetOurs && s.suppresses() && (!s.origin.Remote || len(s.layout.Realms) > 0)
}

// needsSRV reports whether an instance is listed only while it has an SRV.
func (s *scope) needsSRV(isOurs bool) bool { return s.verifies(isOurs) || isOurs && s.restricted }

// mayDoubt reports whether the scope's clients may have r verified.
func (s *scope) mayDoubt(r wire.Record) bool {
	gate, allowed := s.judge(r)
	return allowed && s.vets(r) && (gate.key.kind != vouchersView || s.vouches(gate.key.Name))
}

func (s *scope) vouchedFor(host wire.Name) condition {
	return needs(vouchersView, inventory.HostSubject(host, s.origin.Domain, s.origin.HostDomain).Name, 0)
}

func (s *scope) vouches(host wire.Name) bool {
	vouchers := s.views[viewKey{s.vouchedFor(host).key.Fold(), vouchersView}]
	return vouchers != nil && vouchers.visible > 0
}

func isAddressType(rrtype uint16) bool { return rrtype == dns.TypeA || rrtype == dns.TypeAAAA }
