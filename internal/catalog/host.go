package catalog

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/wire"
)

// A host is the addresses of one name.
type host struct {
	name       wire.Name // folded
	ipv4, ipv6 follower
	users      smallmap.Map[hostUser, struct{}]
}

// A hostUser is an instance or an alias.
type hostUser interface {
	hostChanged(c *Catalog, announced bool)
}

func (c *Catalog) useHost(name wire.Name, user hostUser, asker netip.Addr) *host {
	h := c.hosts[name.Fold()]
	if h == nil {
		h = &host{name: name.Fold()}
		c.hosts[h.name] = h
		c.follow(&h.ipv4, h, wire.Question{Name: name, Type: dns.TypeA}, asker)
		c.follow(&h.ipv6, h, wire.Question{Name: name, Type: dns.TypeAAAA}, asker)
	}
	h.users.Set(user, struct{}{})
	return h
}

// repoint makes *at the host that an SRV or a CNAME names, or nil for no record.
func (c *Catalog) repoint(at **host, user hostUser, pointer wire.Record) {
	if former := *at; former != nil {
		former.users.Delete(user)
		c.unused = append(c.unused, former)
	}
	*at = nil
	if name, ok := pointer.Target(); ok {
		*at = c.useHost(name, user, netip.Addr{})
	}
}

func (h *host) closeIfUnused(c *Catalog) {
	if h.users.Len() == 0 && h.ipv4.cancel != nil {
		h.ipv4.stop()
		h.ipv6.stop()
		delete(c.hosts, h.name)
	}
}

func (h *host) read(c *Catalog, news *unread) {
	news.apply()
	for user := range h.users.Keys() {
		user.hostChanged(c, news.announced)
	}
}

func (h *host) addresses() []wire.Record {
	if h == nil {
		return nil
	}
	return slices.Concat(h.ipv4.records, h.ipv6.records)
}

// An alias is a host name that is leased. It has addresses of its own, or a CNAME.
type alias struct {
	name        wire.Name
	cname       follower
	own, target *host
	leases      int
	announced   bool
}

func (c *Catalog) useAlias(name wire.Name, asker netip.Addr) *alias {
	a := c.aliases[name.Fold()]
	if a == nil {
		a = &alias{name: name}
		c.aliases[name.Fold()] = a
		c.follow(&a.cname, a, wire.Question{Name: name, Type: dns.TypeCNAME}, asker)
		a.own = c.useHost(name, a, asker)
	}
	a.leases++
	add(&c.changedAliases, a)
	return a
}

func (a *alias) isFound() bool { return len(a.cname.records) > 0 || len(a.own.addresses()) > 0 }

func (a *alias) release(c *Catalog) {
	a.leases--
	c.unused = append(c.unused, a)
}

func (a *alias) closeIfUnused(c *Catalog) {
	if a.leases > 0 || a.cname.cancel == nil {
		return
	}
	a.cname.stop()
	c.repoint(&a.own, a, wire.Record{})
	c.repoint(&a.target, a, wire.Record{})
	delete(c.aliases, a.name.Fold())
	add(&c.changedAliases, a)
}

func (a *alias) read(c *Catalog, news *unread) {
	news.apply()
	cname, _ := newest(a.cname.records)
	if target, _ := cname.Target(); target.Equal(a.name) {
		cname = wire.Record{}
	}
	c.repoint(&a.target, a, cname)
	add(&c.changedAliases, a)
}

func (a *alias) hostChanged(c *Catalog, announced bool) {
	a.announced = a.announced || announced
	add(&c.changedAliases, a)
}

func (a *alias) describe() Host {
	addresses := append(a.own.addresses(), a.target.addresses()...)
	return Host{spelling(a.name, addresses...), addresses, a.announced}
}
