package bridge

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/inventory"
	"github.com/sdproxy/sdproxy/wire"
)

// InUse returns the names of the service types, subtypes and instances for which
// clients are now getting answers. They are in no order, and may repeat.
func (b *Bridge) InUse() (names []wire.Name) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.layout.eachInUse(func(_ *origin, s inventory.Subject) { names = append(names, s.Name) })
	return names
}

func (l *layout) eachInUse(visit func(*origin, inventory.Subject)) {
	for _, s := range l.scopes {
		if s.origin == nil || s.isSurveying() {
			continue // a merge has views of its members
		}
		for key, v := range s.views {
			if key.kind != answersView || v.visible == 0 || v.outlet == nil {
				continue
			}
			shape := v.shape()
			isResolved := shape == dnssd.Instance && key.Type != dns.TypeTXT
			if isResolved || shape == dnssd.Type || shape == dnssd.Subtype {
				visit(s.origin, inventory.Subject{Name: key.Name, Shape: shape})
			}
		}
	}
}

// KnownLists returns the lists of types, and the types and subtypes that are
// configured, in use or heard of. It causes no query.
func (b *Bridge) KnownLists() (lists []wire.Name) {
	b.mu.Lock()
	defer b.publishAndUnlock()
	l := b.layout
	for _, z := range l.Zones {
		o := l.zones[z.Domain.Fold()].origin
		for _, prefix := range append(l.surveyed(o).Types, dnssd.TypesPrefix) {
			if list, err := dnssd.Join(prefix, z.Domain); err == nil {
				lists = append(lists, list.Fold())
			}
		}
		if name, err := dnssd.Join(dnssd.ListsPrefix, z.Domain); err == nil {
			heard := l.scopeOf(o, surveyor, true).open(viewKey{Question: wire.Question{Name: name, Type: dns.TypePTR}}, l.partyOf(surveyor))
			for _, r := range heard.records() {
				list, _ := r.Target()
				lists = append(lists, list.Fold())
			}
			heard.release()
		}
	}
	l.eachInUse(func(_ *origin, s inventory.Subject) {
		if s.Shape != dnssd.Instance {
			lists = append(lists, s.Name)
		}
	})
	slices.SortFunc(lists, wire.Name.Compare)
	return slices.Compact(lists)
}
