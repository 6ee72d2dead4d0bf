package catalog

import (
	"cmp"
	"net/netip"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// An instance is a service that a list names, or that is leased by name.
type instance struct {
	name     wire.Name
	lists    []wire.Record // replaced, never changed, as a Service has it too
	srv, txt versioned
	hosts    []*host // one for each SRV that is shown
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
		c.follow(&i.srv.follower, i, wire.Question{Name: name, Type: dns.TypeSRV}, asker)
		c.follow(&i.txt.follower, i, wire.Question{Name: name, Type: dns.TypeTXT}, asker)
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
	i.srv.records, i.srv.overlap = nil, nil
	i.txt.records, i.txt.overlap = nil, nil
	i.followHosts(c)
	delete(c.instances, i.name.Fold())
}

func (i *instance) read(c *Catalog, news *unread) {
	i.announced = i.announced || news.announced
	if news.follower == &i.srv.follower {
		i.srv.read(c, news)
		i.sender, i.hadSRV = cmp.Or(news.sender, i.sender), i.hadSRV || len(i.srv.records) > 0
		i.followHosts(c)
	} else {
		i.txt.read(c, news)
	}
	add(&c.changedInstances, i)
}

func (i *instance) followHosts(c *Catalog) {
	for n := range i.hosts {
		c.repoint(&i.hosts[n], i, wire.Record{})
	}
	i.hosts = make([]*host, len(i.srv.shown()))
	for n, srv := range i.srv.shown() {
		c.repoint(&i.hosts[n], i, srv)
	}
}

func (i *instance) hostChanged(c *Catalog, announced bool) {
	i.hostAnnounced = i.hostAnnounced || announced
	add(&c.changedInstances, i)
}

func (i *instance) service() Service {
	s := Service{
		Name: i.name, Lists: i.lists, Sender: i.sender,
		ByName: i.leases > 0, LostSRV: i.hadSRV && len(i.srv.records) == 0, Announced: i.announced, HostAnnounced: i.hostAnnounced,
	}
	s.TXT, s.OtherTXTs = newest(i.txt.shown())
	for n, srv := range i.srv.shown() {
		next := Endpoint{srv, i.hosts[n].addresses()}
		if len(next.Addresses) > 0 || len(s.Addresses) == 0 {
			next, s.SRV, s.Addresses = Endpoint{s.SRV, s.Addresses}, next.SRV, next.Addresses
		}
		if next.SRV.Type != 0 {
			s.OtherSRVs = append(s.OtherSRVs, next)
		}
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
