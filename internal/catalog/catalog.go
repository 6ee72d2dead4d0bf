// Package catalog assembles whole services from live DNS records: it follows a
// list to its instances, and each instance to its host.
package catalog

import (
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// Follow starts to deliver the changes to a question's answers.
type Follow func(q wire.Question, deliver func([]wire.Change)) (cancel func())

// A Subscriber is a source of updates. *bridge.Bridge is one.
type Subscriber interface {
	Subscribe(q wire.Question, client lookup.Client, deliver func(*lookup.Update)) (cancel func(), err error)
}

// A Catalog is the services on some lists. One goroutine at a time uses its methods.
type Catalog struct {
	// Follows, if not nil, says which of the lists on a list of types are followed.
	Follows func(list wire.Name) bool

	subscribe func(q wire.Question, asker netip.Addr, deliver func(*lookup.Update)) (cancel func())
	// These are by folded name.
	lists     map[wire.Name]*list
	instances map[wire.Name]*instance
	hosts     map[wire.Name]*host
	aliases   map[wire.Name]*alias

	changedInstances map[*instance]struct{}
	changedAliases   map[*alias]struct{}
	// unused may have lost their last user. They stay until the news has been read,
	// as it may give them another.
	unused []usable

	wake chan struct{}
	mu   sync.Mutex // guards news
	news []*unread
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
		lists: map[wire.Name]*list{}, instances: map[wire.Name]*instance{}, hosts: map[wire.Name]*host{}, aliases: map[wire.Name]*alias{},
	}
}

// A usable is followed for as long as something uses it.
type usable interface {
	closeIfUnused(*Catalog)
}

// A leasable can be asked for by name.
type leasable interface {
	isFound() bool
	release(*Catalog)
}

// A Lease keeps a list or a name followed.
type Lease struct {
	catalog *Catalog
	leased  leasable
}

// Browse follows a type, a subtype, or the list of all types.
func (c *Catalog) Browse(list wire.Name) Lease { return c.Seek(list, dnssd.Type, netip.Addr{}) }

// Resolve follows an instance, whether or not a list has it.
func (c *Catalog) Resolve(instance wire.Name) Lease {
	return c.Seek(instance, dnssd.Instance, netip.Addr{})
}

// Seek follows a list, an instance or a host's addresses, as shape says. asker is
// the host of the catalog's client that wants it, if any.
func (c *Catalog) Seek(name wire.Name, shape dnssd.Shape, asker netip.Addr) Lease {
	defer c.Signal()
	switch shape {
	case dnssd.Instance:
		i := c.instance(name, asker)
		i.leases++
		return Lease{c, i}
	case dnssd.Host:
		return Lease{c, c.useAlias(name, asker)}
	default:
		return Lease{c, c.useList(name, asker)}
	}
}

// Found reports whether anything has answered.
func (l Lease) Found() bool { return l.leased.isFound() }

// End must be called at most once.
func (l Lease) End() {
	l.leased.release(l.catalog)
	l.catalog.Signal()
}

// Lists returns those that are followed, folded and in no order.
func (c *Catalog) Lists() []wire.Name { return slices.Collect(maps.Keys(c.lists)) }

// Wake signals when Changes has something to do.
func (c *Catalog) Wake() <-chan struct{} { return c.wake }

// Changes returns the services that changed since the last call.
func (c *Catalog) Changes() (services []Service) {
	// A source may answer at once, so go as deep as a service goes.
	const depth = 4 // types, list, SRV, addresses
	for range depth {
		for _, news := range c.takeNews() {
			if news.follower.cancel != nil {
				news.reader.read(c, news)
			}
		}
		for i := 0; i < len(c.unused); i++ {
			c.unused[i].closeIfUnused(c)
		}
		c.unused = nil
	}
	for i := range c.changedInstances {
		if now := c.instances[i.name.Fold()]; now == nil || now == i {
			services = append(services, i.service())
		}
		i.announced, i.hostAnnounced = false, false
	}
	c.changedInstances = nil
	// Which of two services gets a name that both want must not be left to chance.
	slices.SortFunc(services, func(a, b Service) int { return a.Name.Compare(b.Name) })
	return services
}

// ChangedHosts returns the hosts that Changes has found changed since the last call.
func (c *Catalog) ChangedHosts() (hosts []Host) {
	for a := range c.changedAliases {
		if now := c.aliases[a.name.Fold()]; now == nil || now == a {
			hosts = append(hosts, a.describe())
		}
		a.announced = false
	}
	c.changedAliases = nil
	slices.SortFunc(hosts, func(a, b Host) int { return a.Name.Compare(b.Name) })
	return hosts
}

// Close stops following everything.
func (c *Catalog) Close() {
	for _, l := range c.lists {
		l.stop()
	}
	for _, i := range c.instances {
		i.srv.stop()
		i.txt.stop()
	}
	for _, h := range c.hosts {
		h.ipv4.stop()
		h.ipv6.stop()
	}
	for _, a := range c.aliases {
		a.cname.stop()
	}
}

func add[K comparable](set *map[K]struct{}, member K) {
	if *set == nil {
		*set = map[K]struct{}{}
	}
	(*set)[member] = struct{}{}
}
