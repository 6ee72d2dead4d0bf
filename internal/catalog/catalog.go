// Package catalog assembles whole services from live DNS records: it follows a
// list to its instances, and each instance to its host.
package catalog

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// Follow starts to deliver the changes to a question's answers.
type Follow func(q wire.Question, deliver func([]wire.Change)) (cancel func())

// A Subscriber is a source of updates. *bridge.Bridge is one.
type Subscriber interface {
	Subscribe(q wire.Question, client lookup.Client, deliver func(*lookup.Update)) (cancel func(), err error)
}

// A Catalog is the services on some lists. One goroutine uses its methods.
type Catalog struct {
	// Follows, if not nil, says which of the lists on a list of types are followed.
	Follows func(list wire.Name) bool

	subscribe       func(q wire.Question, asker netip.Addr, deliver func(*lookup.Update)) (cancel func())
	feeds           map[wire.Question]*feed
	services, hosts map[wire.Name]*entry
	changedServices smallmap.Map[*entry, struct{}]
	changedHosts    smallmap.Map[*entry, struct{}]
	unused          []*feed

	wake chan struct{}
	mu   sync.Mutex // guards news and each feed's unread
	news []*feed
}

// An entry is a service, or a host that is followed by name.
type entry struct {
	name   wire.Name
	lists  smallmap.Map[wire.Key, wire.Record]
	sender netip.Addr
	byName int // the leases on it
	// The first feed names the host: the SRV of a service, the CNAME of a host.
	// The A and AAAA of that host come last.
	feeds                    []*feed
	isHost                   bool
	announced, hostAnnounced bool
	hadSRV                   bool
}

// The types that are followed under an entry's own name.
var (
	serviceTypes = []uint16{dns.TypeSRV, dns.TypeTXT}
	hostTypes    = []uint16{dns.TypeCNAME, dns.TypeA, dns.TypeAAAA}
)

func (e *entry) ownTypes() []uint16 {
	if e.isHost {
		return hostTypes
	}
	return serviceTypes
}

// New returns a catalog that follows nothing yet.
func New(follow Follow) *Catalog {
	return newCatalog(func(q wire.Question, _ netip.Addr, deliver func(*lookup.Update)) func() {
		return follow(q, func(changes []wire.Change) { deliver(&lookup.Update{Changes: changes}) })
	})
}

// Of returns a catalog of what client sees of source. A name that source does
// not serve has no answers.
func Of(source Subscriber, client lookup.Client) *Catalog {
	return newCatalog(func(q wire.Question, asker netip.Addr, deliver func(*lookup.Update)) func() {
		client := client
		client.Asker = asker
		cancel, err := source.Subscribe(q, client, deliver)
		if err != nil {
			return func() {}
		}
		return cancel
	})
}

func newCatalog(subscribe func(wire.Question, netip.Addr, func(*lookup.Update)) func()) *Catalog {
	return &Catalog{
		subscribe: subscribe, wake: make(chan struct{}, 1),
		feeds: map[wire.Question]*feed{}, services: map[wire.Name]*entry{}, hosts: map[wire.Name]*entry{},
	}
}

// A Lease keeps a list or a name followed.
type Lease struct {
	catalog *Catalog
	list    *feed
	entry   *entry // if there is no list
}

// Browse follows a type, a subtype, or the list of all types.
func (c *Catalog) Browse(list wire.Name) Lease {
	return c.Seek(list, dnssd.Type, netip.Addr{})
}

// Resolve follows an instance, whether or not a list has it.
func (c *Catalog) Resolve(instance wire.Name) Lease {
	return c.Seek(instance, dnssd.Instance, netip.Addr{})
}

// Seek follows a list, an instance or a host's addresses, as shape says. asker is
// the host of the catalog's client that wants it, if any.
func (c *Catalog) Seek(name wire.Name, shape dnssd.Shape, asker netip.Addr) Lease {
	if shape != dnssd.Instance && shape != dnssd.Host {
		return Lease{catalog: c, list: c.open(wire.Question{Name: name, Type: dns.TypePTR}, asker)}
	}
	e := c.entry(name, shape == dnssd.Host, asker)
	e.byName++
	c.touch(e)
	c.signal()
	return Lease{catalog: c, entry: e}
}

// Found reports whether anything has answered.
func (l Lease) Found() bool {
	if l.list != nil {
		return l.list.records.Len() > 0
	}
	return slices.ContainsFunc(l.entry.feeds, func(f *feed) bool { return f.records.Len() > 0 })
}

// End must be called at most once.
func (l Lease) End() {
	if l.list != nil {
		l.catalog.release(l.list)
	} else {
		l.entry.byName--
		l.catalog.touch(l.entry)
		l.catalog.dropIfUnused(l.entry)
	}
	l.catalog.signal()
}

// Wake signals when Changes has something to do.
func (c *Catalog) Wake() <-chan struct{} { return c.wake }

// Changes returns the services that changed since the last call.
func (c *Catalog) Changes() (services []Service) {
	// A source may answer at once, so go as deep as a service goes.
	const depth = 4 // types, list, SRV, addresses
	for range depth {
		for _, f := range c.takeNews() {
			c.read(f)
		}
		c.closeUnused()
	}
	for e := range c.changedServices.All() {
		if now := c.services[e.name.Fold()]; now == nil || now == e {
			services = append(services, e.service())
		}
		e.announced, e.hostAnnounced = false, false
	}
	c.changedServices = smallmap.Map[*entry, struct{}]{}
	// Which of two services gets a name that both want must not be left to chance.
	slices.SortFunc(services, func(a, b Service) int { return a.Name.Compare(b.Name) })
	return services
}

// ChangedHosts returns the hosts that Changes has found changed since the last call.
func (c *Catalog) ChangedHosts() (hosts []Host) {
	for e := range c.changedHosts.All() {
		if now := c.hosts[e.name.Fold()]; now == nil || now == e {
			addresses := e.addresses()
			hosts = append(hosts, Host{e.spelling(addresses...), addresses, e.hostAnnounced})
		}
		e.hostAnnounced = false
	}
	c.changedHosts = smallmap.Map[*entry, struct{}]{}
	slices.SortFunc(hosts, func(a, b Host) int { return a.Name.Compare(b.Name) })
	return hosts
}

// Close stops following everything.
func (c *Catalog) Close() {
	for _, f := range c.feeds {
		f.cancel()
	}
	clear(c.feeds)
}

func (c *Catalog) touch(e *entry) {
	if e.isHost {
		c.changedHosts.Set(e, struct{}{})
	} else {
		c.changedServices.Set(e, struct{}{})
	}
}

func (c *Catalog) entries(ofHosts bool) map[wire.Name]*entry {
	if ofHosts {
		return c.hosts
	}
	return c.services
}

func (c *Catalog) entry(name wire.Name, isHost bool, asker netip.Addr) *entry {
	e := c.entries(isHost)[name.Fold()]
	if e == nil {
		e = &entry{name: name, isHost: isHost}
		c.entries(isHost)[name.Fold()] = e
		c.attach(e, name, asker, e.ownTypes()...)
		c.followHost(e)
	}
	return e
}

func (c *Catalog) dropIfUnused(e *entry) {
	if e.lists.Len() == 0 && e.byName == 0 {
		delete(c.entries(e.isHost), e.name.Fold())
		c.detach(e, 0)
	}
}

func (c *Catalog) applyPointer(change wire.Change) {
	target, _ := change.Target()
	if change.Type != dns.TypePTR {
		return
	}
	ownerDomain, _ := dnssd.DomainOf(change.Name)
	owner, _ := dnssd.Parse(change.Name, ownerDomain)
	domain, _ := dnssd.DomainOf(target)
	switch pointee, _ := dnssd.Parse(target, domain); {
	case owner.Shape == dnssd.Types && c.Follows != nil && !c.Follows(target):
	case owner.Shape == dnssd.Types && (pointee.Shape == dnssd.Type || pointee.Shape == dnssd.Subtype) && domain.Equal(ownerDomain):
		q := wire.Question{Name: target, Type: dns.TypePTR}
		if !change.Removed {
			c.open(q, netip.Addr{})
		} else if f := c.feeds[q.Fold()]; f != nil {
			c.release(f)
		}
	case owner.Shape != dnssd.Types && pointee.Shape == dnssd.Instance:
		c.applyListing(target, change)
	}
}

func (c *Catalog) applyListing(name wire.Name, change wire.Change) {
	e := c.entry(name, false, netip.Addr{})
	c.touch(e)
	if change.Removed {
		e.lists.Delete(change.Key())
		c.dropIfUnused(e)
	} else {
		e.name = name // as the device spells it
		e.lists.Set(change.Key(), change.Record)
	}
}

func (c *Catalog) followHost(e *entry) {
	c.detach(e, len(e.ownTypes()))
	e.hadSRV = e.hadSRV || e.feeds[0].newest.Type == dns.TypeSRV
	host, ok := e.feeds[0].newest.Target()
	if isOwnAlias := e.isHost && host.Equal(e.name); ok && !isOwnAlias {
		c.attach(e, host, netip.Addr{}, dns.TypeA, dns.TypeAAAA)
	}
}

func (c *Catalog) attach(e *entry, name wire.Name, asker netip.Addr, types ...uint16) {
	for _, rrtype := range types {
		f := c.open(wire.Question{Name: name, Type: rrtype}, asker)
		f.readers.Set(e, struct{}{})
		e.feeds = append(e.feeds, f)
	}
}

func (c *Catalog) detach(e *entry, keep int) {
	for _, f := range e.feeds[keep:] {
		f.readers.Delete(e)
		c.release(f)
	}
	e.feeds = e.feeds[:keep]
}

func (e *entry) service() Service {
	s := Service{Name: e.name, Sender: e.sender, Addresses: e.addresses(), ByName: e.byName > 0, Announced: e.announced, HostAnnounced: e.hostAnnounced}
	for _, r := range e.lists.All() {
		s.Lists = append(s.Lists, r)
	}
	if len(e.feeds) > 0 {
		s.SRV, s.TXT = e.feeds[0].newest, e.feeds[1].newest
	}
	s.Name = e.spelling(s.SRV, s.TXT)
	s.LostSRV = e.hadSRV && s.SRV.Type == 0
	return s
}

// spelling returns e's name in the device's case, rather than an asker's.
func (e *entry) spelling(records ...wire.Record) wire.Name {
	for _, r := range records {
		if e.lists.Len() == 0 && r.Name.Equal(e.name) {
			return r.Name
		}
	}
	return e.name
}

func (e *entry) addresses() (records []wire.Record) {
	for _, f := range e.feeds {
		if !f.hasAddresses() {
			continue
		}
		for key, r := range f.records.All() {
			if !slices.Contains(f.replaced, key) {
				records = append(records, r)
			}
		}
	}
	return records
}
