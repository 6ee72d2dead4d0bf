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
	// absentIdle is for a host or an instance that nothing has answered for.
	absentIdle = time.Minute
	lapseEvery = 15 * time.Second
)

// An interest is a name that is followed because the link has asked for it.
type interest struct {
	name   wire.Name // in .local, as asked
	shape  dnssd.Shape
	asked  time.Time
	asker  netip.Addr // the first
	leases []catalog.Lease
	// tickets has one for each asker, so that none can lose it for another.
	tickets []*fair.Ticket[*interest]
}

// Interests that have found something are as many as the sources allow. Any
// other lasts while it is in a table that the askers share. Lists have their own, since one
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

func (i *interest) askers() (askers []netip.Addr) {
	for _, t := range i.tickets {
		askers = append(askers, t.Party().Addr)
	}
	return askers
}

func (m *Mirror) takeInterest(name wire.Name, asker netip.Addr) {
	i := m.interests.byName[name.Fold()]
	if i == nil {
		parsed, _ := dnssd.Parse(name, dnssd.Local)
		i = &interest{name: name, shape: parsed.Shape, asker: asker, leases: m.seek(name, asker)}
		m.interests.byName[name.Fold()] = i
	}
	i.asked = time.Now()
	m.wait(i, asker)
}

// noteList keeps following a list that has had a copy. The source forgets it
// when its link goes down, and so does the next start.
func (m *Mirror) noteList(list wire.Name) {
	if m.interests.byName[list.Fold()] == nil {
		m.takeInterest(list, netip.Addr{})
	}
}

// seek follows a name of the link in each source that may have it.
func (m *Mirror) seek(name wire.Name, asker netip.Addr) (leases []catalog.Lease) {
	parsed, _ := dnssd.Parse(name, dnssd.Local)
	for _, source := range m.sourcesOf(name, parsed) {
		leases = append(leases, m.catalog.Seek(source, parsed.Shape, asker))
	}
	return leases
}

// wait makes i the newest of asker's in its table, and makes room there.
func (m *Mirror) wait(i *interest, asker netip.Addr) {
	table, party := m.interests.tableOf(i), fair.Party{Addr: asker}
	if place := slices.Index(i.askers(), asker); place >= 0 {
		table.Remove(i.tickets[place])
		i.tickets = slices.Delete(i.tickets, place, place+1)
	} else if i.isList() {
		m.keeping.noteChange()
	}
	i.tickets = append(i.tickets, table.Push(party, i))
	for table.Len() > cmp.Or(m.config.Waiting, 512) {
		surplus := table.Shed()
		surplus.tickets = slices.DeleteFunc(surplus.tickets, (*fair.Ticket[*interest]).IsOut)
		if len(surplus.tickets) == 0 && !surplus.found() {
			m.dropInterest(surplus)
		}
	}
}

func (m *Mirror) dropInterest(i *interest) {
	for _, lease := range i.leases {
		lease.End()
	}
	for _, t := range i.tickets {
		m.interests.tableOf(i).Remove(t)
	}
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
			case i.isList() && i.found():
				i.asked = now
			case now.Sub(i.asked) > i.idleLimit():
				m.dropInterest(i)
				m.keeping.noteChange()
			case len(i.tickets) == 0 && !i.found():
				m.wait(i, i.asker)
			}
		}
	}
	return time.Until(m.interests.lapseAt)
}
