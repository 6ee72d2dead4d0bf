package catalog

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/wire"
)

// A list is a type, a subtype, or a list of those.
type list struct {
	follower
	name     wire.Name                         // folded
	pointers smallmap.Map[string, wire.Record] // by folded RDATA
	users    int
}

func (c *Catalog) useList(name wire.Name, asker netip.Addr) *list {
	l := c.lists[name.Fold()]
	if l == nil {
		l = &list{name: name.Fold()}
		c.lists[l.name] = l
		c.follow(&l.follower, l, wire.Question{Name: name, Type: dns.TypePTR}, asker)
	}
	l.users++
	return l
}

func (l *list) isFound() bool { return l.pointers.Len() > 0 }

func (l *list) release(c *Catalog) {
	l.users--
	c.unused = append(c.unused, l)
}

func (l *list) closeIfUnused(c *Catalog) {
	if l.users > 0 || l.cancel == nil {
		return
	}
	l.stop()
	delete(c.lists, l.name)
	for _, ptr := range l.pointers.All() {
		c.applyPointer(wire.Change{Record: ptr, Removed: true})
	}
}

func (l *list) read(c *Catalog, news *unread) {
	for _, change := range wire.SkipRetimed(news.changes.Take()) {
		key := change.FoldedData()
		_, isKnown := l.pointers.Get(key)
		if change.Removed {
			l.pointers.Delete(key)
		} else {
			l.pointers.Set(key, change.Record)
		}
		if isKnown == change.Removed {
			c.applyPointer(change)
		}
	}
}

func (c *Catalog) applyPointer(change wire.Change) {
	target, _ := change.Target()
	ownerDomain, _ := dnssd.DomainOf(change.Name)
	owner, _ := dnssd.Parse(change.Name, ownerDomain)
	domain, _ := dnssd.DomainOf(target)
	pointee, _ := dnssd.Parse(target, domain)
	isList := (pointee.Shape == dnssd.Type || pointee.Shape == dnssd.Subtype) && domain.Equal(ownerDomain)
	switch {
	case owner.Shape != dnssd.Types && pointee.Shape == dnssd.Instance:
		c.applyListing(target, change)
	case owner.Shape != dnssd.Types || !isList, c.Follows != nil && !c.Follows(target):
	case change.Removed:
		c.lists[target.Fold()].release(c)
	default:
		c.useList(target, netip.Addr{})
	}
}

func (c *Catalog) applyListing(name wire.Name, change wire.Change) {
	i := c.instance(name, netip.Addr{})
	if !change.Removed {
		i.name = name // as the device spells it
		i.lists = append(slices.Clip(i.lists), change.Record)
	} else if place := indexOf(i.lists, change.Record); place >= 0 {
		i.lists = slices.Delete(slices.Clone(i.lists), place, place+1)
		c.unused = append(c.unused, i)
	}
}
