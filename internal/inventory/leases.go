package inventory

import (
	"net/netip"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
)

// leases are what an inventory has told its catalog to follow.
type leases struct {
	catalog *catalog.Catalog
	named   []catalog.Lease // for the zone's Types, and its lists of types
	wanted  map[Subject]wantedLease
}

type wantedLease struct {
	catalog.Lease
	began time.Time
}

func (l *leases) browse(zone *Zone) {
	former := l.named
	l.named = nil
	for _, prefix := range slices.Concat([]string{dnssd.TypesPrefix, dnssd.ListsPrefix}, zone.Types) {
		if list, err := dnssd.Join(prefix, zone.Domain); err == nil {
			l.named = append(l.named, l.catalog.Browse(list))
		}
	}
	for _, lease := range former {
		lease.End()
	}
}

func (l *leases) seek(subjects []Subject) {
	if l.wanted == nil {
		l.wanted = map[Subject]wantedLease{}
	}
	for _, s := range subjects {
		lease, isHeld := l.wanted[s]
		if !isHeld {
			lease.Lease = l.catalog.Seek(s.Name, s.Shape, netip.Addr{})
		}
		lease.began = time.Now() // the catalog may have yet to read the record that has it wanted
		l.wanted[s] = lease
	}
}

func (l *leases) endAbsent() {
	for s, lease := range l.wanted {
		if !lease.Found() && time.Since(lease.began) > patience {
			lease.End()
			delete(l.wanted, s)
		}
	}
}
