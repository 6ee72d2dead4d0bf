package mirror

import (
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// TTLs of RFC 6762 §10.
const (
	hostTTL  = 120
	otherTTL = 4500
)

type service struct {
	catalog.Service
	claim
	host *host
}

type host struct {
	claim
	addresses []wire.Record
	services  map[*service]struct{}
}

// apply brings the copy of a service in line with its source.
func (m *Mirror) apply(source catalog.Service) {
	_, serviceType, domain := source.Parts()
	source.Lists = slices.DeleteFunc(source.Lists, func(ptr wire.Record) bool {
		list, _ := dnssd.Parse(localList(ptr), dnssd.Local)
		return list.Type != serviceType // a list must not smuggle in another type
	})
	source.Addresses = slices.DeleteFunc(source.Addresses, func(r wire.Record) bool {
		addr, _ := r.Addr()
		return addr.IsLinkLocalUnicast()
	})
	target, _ := source.SRV.Target()
	hostDomain, known := m.hostDomain(target)
	wanted := known && len(source.Lists) > 0 && len(source.Addresses) > 0 && !domain.Equal(m.config.Own)

	s := m.services[source.Name.Fold()]
	if s == nil {
		if !wanted {
			return
		}
		s = &service{claim: claim{source: source.Name, domain: domain}}
		s.publish = func() { m.publishService(s) }
		m.services[source.Name.Fold()] = s
	}
	if s.host != nil && (!wanted || !s.host.source.Equal(target)) {
		m.leaveHost(s)
	}
	if !wanted {
		delete(m.services, source.Name.Fold())
		m.abandon(&s.claim)
		return
	}
	s.Service = source
	if s.host == nil {
		m.joinHost(s, target, hostDomain)
	}
	if h := s.host; !slices.Equal(h.addresses, source.Addresses) {
		h.addresses = source.Addresses
		m.publishHost(h)
	}
	m.publishService(s)
}

func (m *Mirror) hostDomain(name wire.Name) (closest wire.Name, ok bool) {
	for _, domain := range m.config.HostDomains {
		if name.Within(domain) && !name.Equal(domain) && domain.Len() > closest.Len() {
			closest, ok = domain, true
		}
	}
	return closest, ok
}

func (m *Mirror) joinHost(s *service, name, domain wire.Name) {
	h := m.hosts[name.Fold()]
	if h == nil {
		h = &host{claim: claim{source: name, domain: domain}, services: map[*service]struct{}{}}
		h.host, h.publish = h, func() {
			m.publishHost(h)
			for s := range h.services {
				m.publishService(s)
			}
		}
		m.hosts[name.Fold()] = h
	}
	s.host, h.services[s] = h, struct{}{}
}

func (m *Mirror) leaveHost(s *service) {
	h := s.host
	if delete(h.services, s); len(h.services) == 0 {
		delete(m.hosts, h.source.Fold())
		m.abandon(&h.claim)
	}
	s.host = nil
}

func (m *Mirror) publishHost(h *host) {
	if !m.name(&h.claim) {
		return
	}
	group := mdns.Group{Name: h.local}
	for _, r := range h.addresses {
		r.Name, r.TTL = h.local, hostTTL
		group.Unique = append(group.Unique, r)
	}
	m.responder.Publish(group)
}

func (m *Mirror) publishService(s *service) {
	if s.host.local.IsRoot() || !m.name(&s.claim) {
		m.withdraw(&s.claim)
		return
	}
	srv, _ := s.SRV.MapNames(func(wire.Name) (wire.Name, bool) { return s.host.local, true })
	srv.Name, srv.TTL = s.local, hostTTL
	txt := dnssd.RewriteURLs(wire.NewTXT(s.local, otherTTL, s.TXT.Texts()...), func(urlHost string) (string, bool) {
		return dnssd.URLHost(s.host.local), strings.EqualFold(urlHost, dnssd.URLHost(s.host.source))
	})
	group := mdns.Group{Name: s.local, Unique: []wire.Record{srv, txt}}
	for _, ptr := range s.Lists {
		list := localList(ptr)
		group.Shared = append(group.Shared, wire.NewPTR(list, otherTTL, s.local))
		if parsed, _ := dnssd.Parse(list, dnssd.Local); parsed.Shape == dnssd.Type {
			group.Shared = append(group.Shared, wire.NewPTR(dnssd.LocalTypes, otherTTL, list))
		}
	}
	m.responder.Publish(group)
}

// localList returns the name that a PTR's list has on the link.
func localList(ptr wire.Record) wire.Name {
	domain, _ := dnssd.DomainOf(ptr.Name)
	list, _ := ptr.Name.Rebase(domain, dnssd.Local)
	return list
}
