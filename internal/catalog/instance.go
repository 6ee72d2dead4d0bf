package catalog

import (
	"net/netip"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// An instance is a service that a list names, or that is leased by name.
type instance struct {
	name     wire.Name
	lists    []wire.Record // replaced, never changed, as a Service has it too
	srv, txt follower
	host     *host // nil without an SRV
	sender   netip.Addr
	leases   int32

	announced, hostAnnounced, hadSRV bool
}

// instance returns the one of that name, and notes that it has changed.
func (c *Catalog) instance(name wire.Name, asker netip.Addr) *instance {
	i := c.instances[name.Fold()]
	if i == nil {
		i = &instance{name: name}
		c.instances[name.Fold()] = i
		c.follow(&i.srv, i, wire.Question{Name: name, Type: dns.TypeSRV}, asker)
		c.follow(&i.txt, i, wire.Question{Name: name, Type: dns.TypeTXT}, asker)
	}
	add(&c.changedInstances, i)
	return i
}

func (i *instance) isFound() bool { return len(i.srv.records)+len(i.txt.records) > 0 }

func (i *instance) release(c *Catalog) {
	i.leases--
	add(&c.changedInstances, i)
	c.unused = append(c.unused, i)
}

func (i *instance) closeIfUnused(c *Catalog) {
	if len(i.lists) > 0 || i.leases > 0 || i.srv.cancel == nil {
		return
	}
	i.srv.stop()
	i.txt.stop()
	i.srv.records, i.txt.records = nil, nil
	c.repoint(&i.host, i, wire.Record{})
	delete(c.instances, i.name.Fold())
}

func (i *instance) read(c *Catalog, news *unread) {
	news.apply()
	i.announced = i.announced || news.announced
	if news.follower == &i.srv {
		i.sender, i.hadSRV = news.sender, i.hadSRV || len(i.srv.records) > 0
		c.repoint(&i.host, i, i.srv.newest())
	}
	add(&c.changedInstances, i)
}

func (i *instance) hostChanged(c *Catalog, announced bool) {
	i.hostAnnounced = i.hostAnnounced || announced
	add(&c.changedInstances, i)
}

func (i *instance) service() Service {
	s := Service{
		Name: i.name, Lists: i.lists, SRV: i.srv.newest(), TXT: i.txt.newest(), Addresses: i.host.addresses(), Sender: i.sender,
		ByName: i.leases > 0, LostSRV: i.hadSRV && len(i.srv.records) == 0, Announced: i.announced, HostAnnounced: i.hostAnnounced,
	}
	if len(i.lists) == 0 {
		s.Name = spelling(i.name, s.SRV, s.TXT)
	}
	return s
}

// spelling returns name in the device's case, rather than an asker's.
func spelling(name wire.Name, records ...wire.Record) wire.Name {
	for _, r := range records {
		if r.Name.Equal(name) {
			return r.Name
		}
	}
	return name
}
