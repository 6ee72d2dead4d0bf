package mirror

import (
	"slices"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// A subzone is a link of another proxy, with a domain below that of a remote zone.
// No configuration lists it, and a host's name does not say where its domain
// begins, so it is learnt from the name of a service.
type subzone struct {
	*Zone
	parent *Zone
}

// learnSubzone has the names that were asked for followed in s's subzone, if that is new.
func (m *Mirror) learnSubzone(s catalog.Service) {
	if s.SRV.Type == 0 && s.TXT.Type == 0 { // a PTR can point anywhere
		return
	}
	zone, closest := m.zones.closest(s.Name)
	if zone == nil || !zone.IsRemote {
		return
	}
	domain := dnssd.DomainBelow(s.Name, closest)
	if !m.addSubzone(domain) {
		return
	}
	added := m.zones[domain.Fold()]
	for _, i := range m.interests.byName {
		parsed, _ := dnssd.Parse(i.name, dnssd.Local)
		for _, source := range m.sourcesOf(i.name, parsed) {
			if of, _ := m.zones.closest(source); of == added {
				i.leases = append(i.leases, m.catalog.Seek(source, i.shape, i.asker))
			}
		}
	}
}

// addSubzone reports whether domain is a new one below a remote zone's.
func (m *Mirror) addSubzone(domain wire.Name) bool {
	parent, closest := m.zones.closest(domain)
	if parent == nil || !parent.IsRemote || domain.Equal(closest) {
		return false
	}
	hostDomain, ok := domain.Rebase(parent.Domain, parent.HostDomain)
	if !ok {
		return false
	}
	zone := *parent
	zone.Domain, zone.HostDomain = domain, hostDomain
	m.zones.add(&zone)
	m.subzones = append(m.subzones, subzone{&zone, parent})
	return true
}

// indexZones keeps the subzones that are still below a remote zone.
func (m *Mirror) indexZones() {
	former := m.subzones
	m.zones, m.subzones = zoneIndex{}, nil
	for i := range m.config.Zones {
		m.zones.add(&m.config.Zones[i])
	}
	for _, z := range former {
		m.addSubzone(z.Domain)
	}
}

// zonesOf returns the zones and subzones that hold a feed's devices.
func (m *Mirror) zonesOf(f Feed) []Zone {
	zones := m.config.zonesOf(f)
	for _, sub := range m.subzones {
		if slices.ContainsFunc(zones, func(z Zone) bool { return z.Domain.Equal(sub.parent.Domain) }) {
			zones = append(zones, *sub.Zone)
		}
	}
	return zones
}
