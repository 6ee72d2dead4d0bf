package mirror

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/wire"
)

const (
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
	asker  netip.Addr
	leases []catalog.Lease
	ticket *fair.Ticket[*interest] // while it is taken to have found nothing
}

// Interests that have found something are as many as the sources allow. The
// others wait in tables that the askers share. Lists have their own, since one
// program's lookups and another's browse come from the same address.
type interests struct {
	byName                     map[wire.Name]*interest // by folded name
	waitingLists, waitingNames fair.Queue[*interest]
	lapseAt                    time.Time
}

func (all *interests) tableOf(i *interest) *fair.Queue[*interest] {
	if i.isList() {
		return &all.waitingLists
	}
	return &all.waitingNames
}

func (i *interest) isList() bool { return i.shape == dnssd.Type || i.shape == dnssd.Subtype }

func (i *interest) found() bool { return slices.ContainsFunc(i.leases, catalog.Lease.Found) }

func (i *interest) idleLimit() time.Duration {
	switch {
	case i.isList():
		return browseIdle
	case !i.found():
		return absentIdle
	case i.shape == dnssd.Host:
		return hostIdle
	}
	return browseIdle
}

func (m *Mirror) takeInterest(name wire.Name, asker netip.Addr) {
	i := m.interests.byName[name.Fold()]
	if i == nil {
		parsed, _ := dnssd.Parse(name, dnssd.Local)
		i = &interest{name: name, shape: parsed.Shape, asker: asker}
		m.interests.byName[name.Fold()] = i
		m.lease(i)
		if i.isList() {
			m.keeping.noteChange()
		}
	}
	i.asked = time.Now()
	// Of several askers, the one least likely to lose it holds it.
	table := m.interests.tableOf(i)
	if i.ticket == nil || table.Held(fair.Party{Addr: asker}) < table.Held(i.ticket.Party()) {
		i.asker = asker
		m.wait(i)
	}
}

func (m *Mirror) lease(i *interest) {
	i.leases = nil
	parsed, _ := dnssd.Parse(i.name, dnssd.Local)
	for _, source := range m.sourcesOf(i.name, parsed) {
		i.leases = append(i.leases, m.catalog.Seek(source, i.shape, i.asker))
	}
}

// wait puts i in its table, unless it has found something, and makes room.
func (m *Mirror) wait(i *interest) {
	table := m.interests.tableOf(i)
	table.Remove(i.ticket)
	i.ticket = nil
	if !i.found() {
		i.ticket = table.Push(fair.Party{Addr: i.asker}, i)
	}
	for table.Len() > cmp.Or(m.config.Waiting, 512) {
		surplus := table.Shed()
		surplus.ticket = nil
		if !surplus.found() {
			m.dropInterest(surplus)
		}
	}
}

func (m *Mirror) dropInterest(i *interest) {
	for _, lease := range i.leases {
		lease.End()
	}
	m.interests.tableOf(i).Remove(i.ticket)
	delete(m.interests.byName, i.name.Fold())
}

// lapseInterests drops what nobody has asked for lately, and returns the time
// until it should be called again.
func (m *Mirror) lapseInterests() time.Duration {
	if len(m.interests.byName) == 0 {
		return time.Hour
	}
	if now := time.Now(); !now.Before(m.interests.lapseAt) {
		m.interests.lapseAt = now.Add(lapseEvery)
		for _, i := range m.interests.byName {
			switch {
			case now.Sub(i.asked) > i.idleLimit():
				m.dropInterest(i)
				m.keeping.noteChange()
			case i.ticket == nil || i.found():
				m.wait(i)
			}
		}
	}
	return time.Until(m.interests.lapseAt)
}
