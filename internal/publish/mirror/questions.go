package mirror

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// demand passes on a question of the link, if a feed permits it.
func (m *Mirror) demand(q question) {
	parsed, isLocal := dnssd.Parse(q.Name, dnssd.Local)
	types := askedTypes(parsed.Shape, q.Type)
	if !isLocal || len(types) == 0 {
		return
	}
	if parsed.Shape == dnssd.Types {
		m.demandTypes(q.asker)
		return
	}
	isList := types[0] == dns.TypePTR
	if !isList && m.owners[keyOf(q.Name)] == nil && m.livesOnLink(q.Name, rivalTypes(parsed.Shape, types)...) {
		return
	}
	sources := m.sourcesOf(q.Name, parsed)
	demanded := sources
	// A service's host has a copy though no feed names it, and one that is renamed too.
	if r := m.owners[keyOf(q.Name)]; r != nil && parsed.Shape == dnssd.Host && !slices.ContainsFunc(sources, r.source.Equal) {
		demanded = append(slices.Clip(sources), r.source)
	}
	for _, source := range demanded {
		for _, rrtype := range types {
			m.source.Demand(wire.Question{Name: source, Type: rrtype}, m.config.Client, q.asker)
		}
	}
	if !m.needsInterest(q.Name, parsed.Shape, sources) {
		return
	}
	if parsed.Shape == dnssd.Host && m.interests.byName[q.Name.Fold()] == nil {
		m.giveHeadStart(q.Name, q.asker)
	}
	m.takeInterest(q.Name, q.asker)
}

// askedTypes returns the types that a question is about and that are copied.
func askedTypes(shape dnssd.Shape, asked uint16) []uint16 {
	var copied []uint16
	switch shape {
	case dnssd.Type, dnssd.Subtype, dnssd.Types:
		copied = []uint16{dns.TypePTR}
	case dnssd.Instance:
		copied = []uint16{dns.TypeSRV, dns.TypeTXT}
	case dnssd.Host:
		copied = []uint16{dns.TypeA, dns.TypeAAAA}
	}
	return slices.DeleteFunc(copied, func(rrtype uint16) bool { return asked != rrtype && asked != dns.TypeANY })
}

func rivalTypes(shape dnssd.Shape, asked []uint16) []uint16 {
	if shape == dnssd.Host {
		return hostTypes
	}
	return append(asked, dns.TypeSRV)
}

// sourcesOf returns the names under which the feeds permit a name of the link.
func (m *Mirror) sourcesOf(name wire.Name, parsed dnssd.Name) (sources []wire.Name) {
	add := func(name, domain wire.Name) {
		if source, ok := name.Rebase(dnssd.Local, domain); ok && !slices.Contains(sources, source) {
			sources = append(sources, source)
		}
	}
	for _, feed := range m.config.Feeds {
		switch {
		case parsed.Shape == dnssd.Host && len(feed.Hosts) > 0:
			for _, z := range m.zonesOf(feed) {
				if host, ok := withoutSuffix(name, z.suffix); ok && dnssd.MatchesHost(feed.Hosts, host) {
					add(host, z.HostDomain)
				}
			}
		case parsed.Shape == dnssd.Host || parsed.Shape == dnssd.Types || !feed.Includes(parsed.Type):
		case parsed.Shape == dnssd.Instance:
			for _, z := range m.zonesOf(feed) {
				if instance, ok := withoutSuffix(name, z.suffix); ok {
					add(instance, z.Domain)
				}
			}
		default:
			add(name, feed.From)
		}
	}
	return sources
}

// demandTypes has the sources asked for all that the feeds list.
func (m *Mirror) demandTypes(asker netip.Addr) {
	for _, feed := range m.config.Feeds {
		for _, list := range feed.lists() {
			m.source.Demand(wire.Question{Name: list, Type: dns.TypePTR}, m.config.Client, asker)
		}
	}
}

// needsInterest reports whether a name might not be followed otherwise. A list
// that no feed has now may be in one after a reload, and its browser will not
// ask again.
func (m *Mirror) needsInterest(name wire.Name, shape dnssd.Shape, sources []wire.Name) bool {
	switch shape {
	case dnssd.Instance:
		r := m.owners[keyOf(name)]
		return len(sources) > 0 && (r == nil || len(r.shown.Lists) == 0)
	case dnssd.Host:
		return len(sources) > 0
	}
	return true
}
