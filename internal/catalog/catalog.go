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

// From follows source as client. A name that it does not serve has no answers.
func From(source Subscriber, client lookup.Client) Follow {
	return func(q wire.Question, deliver func([]wire.Change)) func() {
		cancel, err := source.Subscribe(q, client, func(u *lookup.Update) { deliver(u.Changes) })
		if err != nil {
			return func() {}
		}
		return cancel
	}
}

// A Service is what is known of one instance.
type Service struct {
	Name wire.Name
	// Lists holds the PTRs that name it. With none, the service is gone.
	Lists []wire.Record
	// SRV and TXT are the newest of their kind. Their Type is 0 until known.
	SRV, TXT  wire.Record
	Addresses []wire.Record
}

// Parts returns the instance, type and domain in the service's name.
func (s Service) Parts() (instance, serviceType string, domain wire.Name) {
	domain, _ = dnssd.DomainOf(s.Name)
	parsed, _ := dnssd.Parse(s.Name, domain)
	return parsed.Label, parsed.Type, domain
}

// Addrs returns the host's addresses in order.
func (s Service) Addrs() []netip.Addr {
	addrs := []netip.Addr{}
	for _, r := range s.Addresses {
		addr, _ := r.Addr()
		addrs = append(addrs, addr)
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return addrs
}

// Resolved reports whether a client has all that it needs.
func (s Service) Resolved() bool { return s.SRV.Type != 0 && s.TXT.Type != 0 && len(s.Addresses) > 0 }

// A Catalog is the services on some lists. One goroutine uses its methods.
type Catalog struct {
	follow  Follow
	feeds   map[wire.Question]*feed
	entries map[wire.Name]*entry
	changed smallmap.Map[*entry, struct{}]
	unused  []*feed

	wake chan struct{}
	mu   sync.Mutex // guards news and each feed's pending
	news []*feed
}

// A feed is one followed question.
type feed struct {
	question wire.Question
	cancel   func()
	users    int
	readers  smallmap.Map[*entry, struct{}]
	records  smallmap.Map[wire.Key, wire.Record]
	newest   wire.Record
	pending  wire.Diff
	listed   bool
}

type entry struct {
	name  wire.Name
	lists smallmap.Map[wire.Key, wire.Record]
	feeds []*feed // SRV, TXT, and then the host's A and AAAA
}

// New returns a catalog that follows nothing yet.
func New(follow Follow) *Catalog {
	return &Catalog{follow: follow, feeds: map[wire.Question]*feed{}, entries: map[wire.Name]*entry{}, wake: make(chan struct{}, 1)}
}

// Browse follows a type, a subtype, or the list of all types, until stop.
func (c *Catalog) Browse(list wire.Name) (stop func()) {
	f := c.open(wire.Question{Name: list, Type: dns.TypePTR})
	return func() {
		c.release(f)
		c.signal()
	}
}

// Wake signals when Changes has something to do.
func (c *Catalog) Wake() <-chan struct{} { return c.wake }

// Changes returns the services that changed since the last call.
func (c *Catalog) Changes() (services []Service) {
	// A source may answer at once, so go as deep as a service goes: types,
	// list, SRV, addresses.
	for range 4 {
		for _, f := range c.takeNews() {
			c.read(f)
		}
		c.closeUnused()
	}
	for e := range c.changed.All() {
		services = append(services, e.service())
	}
	c.changed = smallmap.Map[*entry, struct{}]{}
	return services
}

// Close stops following everything.
func (c *Catalog) Close() {
	for _, f := range c.feeds {
		f.cancel()
	}
	clear(c.feeds)
}

func (c *Catalog) open(q wire.Question) *feed {
	f := c.feeds[q.Fold()]
	if f == nil {
		f = &feed{question: q}
		c.feeds[q.Fold()] = f
		f.cancel = c.follow(q, func(changes []wire.Change) { c.deliver(f, changes) })
	}
	f.users++
	return f
}

func (c *Catalog) release(f *feed) {
	if f.users--; f.users == 0 {
		c.unused = append(c.unused, f)
	}
}

func (c *Catalog) closeUnused() {
	for i := 0; i < len(c.unused); i++ {
		if f := c.unused[i]; f.users == 0 && c.feeds[f.question.Fold()] == f {
			f.cancel()
			delete(c.feeds, f.question.Fold())
			for _, r := range f.records.All() {
				c.applyPointer(wire.Change{Record: r, Removed: true})
			}
		}
	}
	c.unused = nil
}

func (c *Catalog) deliver(f *feed, changes []wire.Change) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, change := range changes {
		f.pending.Apply(change)
	}
	if len(changes) > 0 && !f.listed {
		f.listed, c.news = true, append(c.news, f)
		c.signal()
	}
}

func (c *Catalog) signal() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *Catalog) takeNews() []*feed {
	c.mu.Lock()
	defer c.mu.Unlock()
	news := c.news
	c.news = nil
	return news
}

func (c *Catalog) read(f *feed) {
	c.mu.Lock()
	changes := wire.SkipRetimed(f.pending.Take())
	f.listed = false
	c.mu.Unlock()
	if c.feeds[f.question.Fold()] != f {
		return
	}
	for _, change := range changes {
		_, known := f.records.Get(change.Key())
		if change.Removed {
			f.records.Delete(change.Key())
		} else if f.records.Set(change.Key(), change.Record); !known {
			f.newest = change.Record
		}
		if known == change.Removed {
			c.applyPointer(change)
		}
	}
	if _, ok := f.records.Get(f.newest.Key()); !ok {
		f.newest = wire.Record{}
		for _, r := range f.records.All() {
			f.newest = r
		}
	}
	for e := range f.readers.All() {
		c.changed.Set(e, struct{}{})
		if f.question.Type == dns.TypeSRV {
			c.followHost(e)
		}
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
	case owner.Shape == dnssd.Types && pointee.Shape == dnssd.Type && domain.Equal(ownerDomain):
		if q := (wire.Question{Name: target, Type: dns.TypePTR}); !change.Removed {
			c.open(q)
		} else if f := c.feeds[q.Fold()]; f != nil {
			c.release(f)
		}
	case owner.Shape != dnssd.Types && pointee.Shape == dnssd.Instance:
		c.applyListing(target, change)
	}
}

func (c *Catalog) applyListing(name wire.Name, change wire.Change) {
	e := c.entries[name.Fold()]
	if e == nil {
		e = &entry{name: name}
		c.entries[name.Fold()] = e
		c.attach(e, name, dns.TypeSRV, dns.TypeTXT)
		c.followHost(e)
	}
	c.changed.Set(e, struct{}{})
	if !change.Removed {
		e.lists.Set(change.Key(), change.Record)
	} else if e.lists.Delete(change.Key()); e.lists.Len() == 0 {
		delete(c.entries, name.Fold())
		c.detach(e, 0)
	}
}

func (c *Catalog) followHost(e *entry) {
	const firstHostFeed = 2
	c.detach(e, firstHostFeed)
	if host, ok := e.feeds[0].newest.Target(); ok {
		c.attach(e, host, dns.TypeA, dns.TypeAAAA)
	}
}

func (c *Catalog) attach(e *entry, name wire.Name, types ...uint16) {
	for _, rrtype := range types {
		f := c.open(wire.Question{Name: name, Type: rrtype})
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
	s := Service{Name: e.name}
	for _, r := range e.lists.All() {
		s.Lists = append(s.Lists, r)
	}
	for _, f := range e.feeds {
		switch f.question.Type {
		case dns.TypeSRV:
			s.SRV = f.newest
		case dns.TypeTXT:
			s.TXT = f.newest
		default:
			for _, r := range f.records.All() {
				s.Addresses = append(s.Addresses, r)
			}
		}
	}
	return s
}
