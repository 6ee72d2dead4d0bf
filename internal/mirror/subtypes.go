package mirror

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// DNS-SD cannot list subtypes, so each is followed once the link asks for it.
const (
	maxSubtypes = 256
	// subtypeIdle outlasts the hour between a browser's queries (RFC 6762 §5.2).
	subtypeIdle = 2 * time.Hour
)

type subtype struct {
	asked time.Time
	stops []func()
}

func (m *Mirror) noteQuestion(q wire.Question) {
	if parsed, _ := dnssd.Parse(q.Name, dnssd.Local); parsed.Shape == dnssd.Subtype && (q.Type == dns.TypePTR || q.Type == dns.TypeANY) {
		select {
		case m.asked <- q.Name:
		default: // it will be asked again
		}
	}
}

func (m *Mirror) followSubtype(name wire.Name) {
	if known := m.subtypes[name.Fold()]; known != nil {
		known.asked = time.Now()
		return
	}
	sub := &subtype{asked: time.Now(), stops: m.browseSubtype(name)}
	if len(sub.stops) == 0 {
		return
	}
	if len(m.subtypes) >= maxSubtypes {
		m.dropSubtype(m.leastNeededSubtype())
	}
	m.subtypes[name.Fold()] = sub
}

// leastNeededSubtype prefers one that no service has, so that made-up names
// cannot displace a real one.
func (m *Mirror) leastNeededSubtype() wire.Name {
	members := map[wire.Name]int{}
	for _, s := range m.services {
		for _, ptr := range s.Lists {
			members[localList(ptr).Fold()]++
		}
	}
	return slices.MinFunc(slices.Collect(maps.Keys(m.subtypes)), func(a, b wire.Name) int {
		return cmp.Or(cmp.Compare(members[a], members[b]), m.subtypes[a].asked.Compare(m.subtypes[b].asked))
	})
}

func (m *Mirror) browseSubtype(name wire.Name) (stops []func()) {
	parsed, _ := dnssd.Parse(name, dnssd.Local)
	for _, feed := range m.config.Feeds {
		if list, ok := name.Rebase(dnssd.Local, feed.From); ok && slices.Contains(feed.Types, parsed.Type) {
			stops = append(stops, m.catalog.Browse(list))
		}
	}
	return stops
}

// renewSubtypes moves the subtypes to a new catalog.
func (m *Mirror) renewSubtypes() {
	for name, sub := range m.subtypes {
		sub.stops = m.browseSubtype(name)
	}
}

func (m *Mirror) dropSubtype(name wire.Name) {
	for _, stop := range m.subtypes[name].stops {
		stop()
	}
	delete(m.subtypes, name)
}

func (m *Mirror) expireSubtypes() {
	for name, sub := range m.subtypes {
		if time.Since(sub.asked) > subtypeIdle {
			m.dropSubtype(name)
		}
	}
}
