package catalog

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A feed is one followed question.
type feed struct {
	question wire.Question
	cancel   func()
	users    int
	readers  smallmap.Map[*entry, struct{}]
	records  smallmap.Map[wire.Key, wire.Record]
	newest   wire.Record
	// replaced are records that the device has flushed, in their last second.
	replaced []wire.Key
	unread   *unread // nil if there is no news
}

// unread is the net effect of the updates that a feed has yet to apply.
type unread struct {
	changes   wire.Diff
	current   []wire.Record
	announced bool
	sender    netip.Addr
}

func (f *feed) hasAddresses() bool {
	return f.question.Type == dns.TypeA || f.question.Type == dns.TypeAAAA
}

func (c *Catalog) open(q wire.Question, asker netip.Addr) *feed {
	f := c.feeds[q.Fold()]
	if f == nil {
		f = &feed{question: q}
		c.feeds[q.Fold()] = f
		f.cancel = c.subscribe(q, asker, func(u *lookup.Update) { c.deliver(f, u) })
	}
	f.users++
	return f
}

func (c *Catalog) release(f *feed) {
	f.users--
	if f.users == 0 {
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

func (c *Catalog) deliver(f *feed, u *lookup.Update) {
	if len(u.Changes)+len(u.Current) == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if f.unread == nil {
		f.unread, c.news = new(unread), append(c.news, f)
		c.signal()
	}
	for _, change := range u.Changes {
		if change.Type != f.question.Type {
			continue // a CNAME matches any type (RFC 8765 §2), and hosts have a feed for it
		}
		f.unread.changes.Apply(change)
		if !change.Removed && f.unread.current != nil {
			f.unread.current = append(slices.Clip(f.unread.current), change.Record)
		}
	}
	if len(u.Current) > 0 {
		f.unread.current = u.Current
	}
	f.unread.sender = u.Sender
	f.unread.announced = f.unread.announced || u.Announced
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
	news := f.unread
	f.unread = nil
	c.mu.Unlock()
	if c.feeds[f.question.Fold()] != f {
		return
	}
	for _, change := range wire.SkipRetimed(news.changes.Take()) {
		if f.apply(change) {
			c.applyPointer(change)
		}
	}
	f.settle(news.current)
	for _, e := range slices.Collect(f.readers.Keys()) {
		c.touch(e)
		e.sender = cmp.Or(news.sender, e.sender)
		if f.hasAddresses() {
			e.hostAnnounced = e.hostAnnounced || news.announced
		} else {
			e.announced = e.announced || news.announced
		}
		if f == e.feeds[0] {
			c.followHost(e)
		}
	}
}

// apply reports whether a record has come or gone.
func (f *feed) apply(change wire.Change) bool {
	key := change.Key()
	_, known := f.records.Get(key)
	if change.Removed {
		f.records.Delete(key)
		f.replaced = slices.DeleteFunc(f.replaced, func(other wire.Key) bool { return other == key })
		return known
	}
	f.records.Set(key, change.Record)
	if !known || key == f.newest.Key() {
		f.newest = change.Record
	}
	return !known
}

// settle works out which records the device stands by. current is its last word,
// if it has just given one.
func (f *feed) settle(current []wire.Record) {
	if len(current) > 0 {
		f.newest, f.replaced = current[len(current)-1], nil
		for key := range f.records.All() {
			if !slices.ContainsFunc(current, func(r wire.Record) bool { return r.Key() == key }) {
				f.replaced = append(f.replaced, key)
			}
		}
	}
	if _, ok := f.records.Get(f.newest.Key()); !ok {
		f.newest = wire.Record{}
		for _, r := range f.records.All() {
			f.newest = r
		}
	}
}
