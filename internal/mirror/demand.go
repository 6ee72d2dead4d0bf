package mirror

import (
	"cmp"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	// maxInterests bounds what made-up questions can cost the sources.
	maxInterests = 512
	// browseIdle outlasts the hour between a browser's queries (RFC 6762 §5.2),
	// and hostIdle two refreshes of an address.
	browseIdle = 2 * time.Hour
	hostIdle   = 2 * hostTTL * time.Second
	// absentIdle is for a name that nothing has answered for.
	absentIdle = time.Minute
	lapseEvery = 15 * time.Second
)

// An interest is a name that is followed because the link has asked for it.
type interest struct {
	name   wire.Name // in .local, as asked
	shape  dnssd.Shape
	asked  time.Time
	leases []catalog.ViewLease
}

type interests struct {
	byName  map[wire.Name]*interest // by folded name
	lapseAt time.Time
}

func (i *interest) found() bool { return slices.ContainsFunc(i.leases, catalog.ViewLease.Found) }

func (i *interest) idleLimit() time.Duration {
	switch {
	case i.shape == dnssd.Type || i.shape == dnssd.Subtype:
		return browseIdle
	case !i.found():
		return absentIdle
	case i.shape == dnssd.Host:
		return hostIdle
	}
	return browseIdle
}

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
	for _, source := range sources {
		for _, rrtype := range types {
			m.source.Demand(wire.Question{Name: source.name, Type: rrtype}, source.view.Client(), q.asker)
		}
	}
	if len(sources) > 0 && m.needsInterest(q.Name, parsed) {
		m.takeInterest(q.Name, parsed.Shape)
	}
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

// A sourceName is a name of the source, with the view that can follow it.
type sourceName struct {
	name wire.Name
	view *catalog.View
}

// sourcesOf returns the names under which the feeds permit a name of the link.
func (m *Mirror) sourcesOf(name wire.Name, parsed dnssd.Name) (sources []sourceName) {
	for i, feed := range m.config.Feeds {
		add := func(domain wire.Name) {
			rebased, ok := name.Rebase(dnssd.Local, domain)
			if source := (sourceName{rebased, m.views.ofFeed[i]}); ok && !slices.Contains(sources, source) {
				sources = append(sources, source)
			}
		}
		switch {
		case parsed.Shape == dnssd.Host && dnssd.MatchesHost(feed.Hosts, name):
			for _, z := range m.config.zonesOf(feed) {
				add(z.HostDomain)
			}
		case parsed.Shape == dnssd.Host || !feed.includes(parsed.Type):
		case parsed.Shape == dnssd.Instance:
			for _, z := range m.config.zonesOf(feed) {
				add(z.Domain)
			}
		default:
			add(feed.From)
		}
	}
	return sources
}

// needsInterest reports whether a name would not be followed anyway.
func (m *Mirror) needsInterest(name wire.Name, parsed dnssd.Name) bool {
	switch parsed.Shape {
	case dnssd.Instance:
		r := m.owners[keyOf(name)]
		return r == nil || len(r.shown.Lists) == 0
	case dnssd.Type:
		return slices.ContainsFunc(m.config.Feeds, Feed.hasAllTypes)
	}
	return true
}

func (m *Mirror) takeInterest(name wire.Name, shape dnssd.Shape) {
	i := m.interests.byName[name.Fold()]
	if i == nil {
		if len(m.interests.byName) >= maxInterests {
			m.dropInterest(m.leastNeededInterest())
		}
		i = &interest{name: name, shape: shape}
		m.interests.byName[name.Fold()] = i
		m.lease(i)
	}
	i.asked = time.Now()
}

func (m *Mirror) lease(i *interest) {
	follow := (*catalog.View).Browse
	switch i.shape {
	case dnssd.Instance:
		follow = (*catalog.View).Resolve
	case dnssd.Host:
		follow = (*catalog.View).ResolveHost
	}
	i.leases = nil
	parsed, _ := dnssd.Parse(i.name, dnssd.Local)
	for _, source := range m.sourcesOf(i.name, parsed) {
		i.leases = append(i.leases, follow(source.view, source.name))
	}
}

// leastNeededInterest prefers one that has found nothing, so that made-up names
// cannot displace a real one.
func (m *Mirror) leastNeededInterest() (least *interest) {
	worth := func(i *interest) int {
		if i.found() {
			return 1
		}
		return 0
	}
	for _, i := range m.interests.byName {
		if least == nil || cmp.Or(worth(i)-worth(least), i.asked.Compare(least.asked)) < 0 {
			least = i
		}
	}
	return least
}

func (m *Mirror) dropInterest(i *interest) {
	for _, lease := range i.leases {
		lease.End()
	}
	delete(m.interests.byName, i.name.Fold())
}

// renewInterests moves the interests to new views.
func (m *Mirror) renewInterests() {
	for _, i := range m.interests.byName {
		m.lease(i)
	}
	if m.types.isFollowed() {
		m.followTypes()
	}
}

// lapseInterests drops what nobody has asked for lately, and returns the time
// until it should be called again.
func (m *Mirror) lapseInterests() time.Duration {
	if len(m.interests.byName) == 0 && !m.types.isFollowed() {
		return time.Hour
	}
	if now := time.Now(); !now.Before(m.interests.lapseAt) {
		m.interests.lapseAt = now.Add(lapseEvery)
		for _, i := range m.interests.byName {
			if now.Sub(i.asked) > i.idleLimit() {
				m.dropInterest(i)
			}
		}
		if now.Sub(m.types.asked) > browseIdle {
			m.types.stop()
		}
	}
	return time.Until(m.interests.lapseAt)
}
