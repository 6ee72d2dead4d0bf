package bridge

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/inventory"
	"github.com/sdproxy/sdproxy/wire"
)

// This file applies device filters. In a scope that has them, a record about an
// instance or a host shows only while the zone's survey knows whose it is, and the
// grant shows that device.

// subjectOf returns the instance or host that r is about. A list of types has none.
func (s *scope) subjectOf(r wire.Record) (subject inventory.Subject, ok bool) {
	name := r.Name
	parsed, _ := s.origin.parse(name)
	if r.Type == dns.TypePTR || r.Type == dns.TypeCNAME && parsed.Shape == dnssd.Host {
		name, _ = r.Target()
		parsed, _ = s.origin.parse(name)
	}
	switch {
	case dnssd.IsSSDP(parsed.Type) && parsed.Shape == dnssd.Instance: // it is its own host
		domain, _ := s.origin.domainOf(name)
		name, _ = name.Rebase(domain, s.origin.Domain)
	case isAddressType(r.Type), parsed.Shape == dnssd.Host:
		return inventory.HostSubject(name, s.origin.Domain, s.origin.HostDomain), true
	case isList(parsed.Shape):
		return subject, false
	}
	return inventory.Subject{Name: name.Fold(), Shape: dnssd.Instance}, true
}

// vets reports whether the device filters, if any, let r show.
func (s *scope) vets(r wire.Record) bool {
	if !s.filtersDevices {
		return true
	}
	subject, ok := s.subjectOf(r)
	if !ok {
		return true
	}
	d := s.survey.DeviceOf(subject)
	if d == nil {
		return false
	}
	if addr, _ := r.Addr(); s.isStandIn(addr) { // which says nothing of the device
		r.Data = ""
	}
	// The survey may not have heard of r yet.
	if r.Type == dns.TypeSRV && subject.Shape == dnssd.Instance && !s.namesHostOf(r, d) {
		return false
	}
	if subject.Shape == dnssd.Instance {
		return s.verdictOn(subject.Name, d.With(r)).IsShown()
	}
	return s.verdictOnHost(d.Services, d.With(r)).IsShown()
}

func (s *scope) namesHostOf(srv wire.Record, d *inventory.Device) bool {
	target, _ := srv.Target()
	owner, _ := s.origin.parse(srv.Name)
	return target.Equal(d.HostName) || dnssd.IsSSDP(owner.Type) && len(d.Addrs) > 0
}

func (s *scope) verdictOn(instance wire.Name, d *access.Device) access.Verdict {
	parsed, _ := s.origin.parse(instance)
	return s.grant.Explain(access.Subject{Type: parsed.Type, Instance: parsed.Label, Device: d})
}

func (s *scope) verdictOnHost(services []catalog.Service, d *access.Device) access.Verdict {
	verdict := s.grant.Explain(access.Subject{Host: d.Host, Device: d})
	for _, host := range d.ShorterHosts {
		if s.grant.Explain(access.Subject{Host: host, Device: d}).IsShown() {
			return access.Verdict{}
		}
	}
	isShown := func(service catalog.Service) bool { return s.verdictOn(service.Name, d).IsShown() }
	if !verdict.IsShown() && slices.ContainsFunc(services, isShown) {
		return access.Verdict{}
	}
	return verdict
}

// hidesDevice reports whether q is about a device that is not known to be shown.
func (s *scope) hidesDevice(q wire.Question) bool {
	return s.filtersDevices && !dnssd.IsReverse(q.Name) && !s.vets(wire.Record{Name: q.Name, Type: subjectType(q.Type)})
}

// subjectType returns a type whose record is about its owner and needs no data.
func subjectType(asked uint16) uint16 {
	if isAddressType(asked) {
		return dns.TypeA
	}
	return dns.TypeNULL
}

// enrol has e reviewed whenever its device changes.
func (e *entry) enrol() {
	s := e.view.scope
	if s.survey == nil {
		return
	}
	subject, ok := s.subjectOf(e.Record)
	if !ok {
		return
	}
	if s.survey.entries[subject] == nil {
		s.survey.entries[subject] = map[*entry]struct{}{}
	}
	s.survey.entries[subject][e] = struct{}{}
	if !s.passive {
		s.survey.Want(subject)
	}
}

func (e *entry) withdraw() {
	s := e.view.scope
	if s.survey == nil {
		return
	}
	subject, _ := s.subjectOf(e.Record)
	delete(s.survey.entries[subject], e)
	if len(s.survey.entries[subject]) == 0 {
		delete(s.survey.entries, subject)
	}
}

func (s *survey) review(subjects []inventory.Subject) {
	for _, subject := range subjects {
		for e := range s.entries[subject] {
			e.show(e.mayShow())
		}
	}
}

// awaitsGate reports whether only an answer that e waits for keeps it hidden.
func (e *entry) awaitsGate() bool { return !e.visible && e.gate != nil && e.view.scope.vets(e.Record) }
