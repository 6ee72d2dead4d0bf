package catalog

import (
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A follower is one subscription, and the answers that the device stands by.
type follower struct {
	// records has the newest last. A list keeps its own.
	records []wire.Record
	cancel  func()
	unread  *unread // nil if there is no news; guarded by the catalog's mu
}

// unread is the net effect of the updates that a follower has yet to apply.
type unread struct {
	follower *follower
	reader   reader
	changes  wire.Diff
	// current is the device's last word, if it has just given one.
	current   []wire.Record
	announced bool
	sender    netip.Addr
}

// A reader is the list, instance or host for which a follower follows.
type reader interface {
	read(*Catalog, *unread)
}

func (c *Catalog) follow(f *follower, r reader, q wire.Question, asker netip.Addr) {
	rrtype := q.Type
	f.cancel = c.subscribe(q, asker, func(u *lookup.Update) { c.deliver(f, r, rrtype, u) })
}

func (c *Catalog) deliver(f *follower, r reader, rrtype uint16, u *lookup.Update) {
	if len(u.Changes)+len(u.Current) == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	news := c.unreadLocked(f, r)
	for _, change := range u.Changes {
		if change.Type != rrtype {
			continue // a CNAME matches any type (RFC 8765 §2), and hosts follow it apart
		}
		news.changes.Apply(change)
		if place := indexOf(news.current, change.Record); place >= 0 && change.Removed {
			news.current = slices.Delete(slices.Clone(news.current), place, place+1)
		} else if place < 0 && !change.Removed && news.current != nil {
			news.current = append(slices.Clip(news.current), change.Record)
		}
	}
	if len(u.Current) > 0 {
		news.current = u.Current
	}
	news.announced, news.sender = news.announced || u.Announced, u.Sender
}

// unreadLocked returns f's news, and sees to it that r reads it.
func (c *Catalog) unreadLocked(f *follower, r reader) *unread {
	if f.unread == nil {
		f.unread = &unread{follower: f, reader: r}
		c.news = append(c.news, f.unread)
		c.Signal()
	}
	return f.unread
}

// Signal wakes the catalog's user. Any goroutine may call it.
func (c *Catalog) Signal() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *Catalog) takeNews() []*unread {
	c.mu.Lock()
	defer c.mu.Unlock()
	all := c.news
	c.news = nil
	for _, news := range all {
		news.follower.unread = nil
	}
	return all
}

// apply brings the follower's records up to date. Any that the device's last word
// leaves out are in their last second, and go now.
func (news *unread) apply() {
	f := news.follower
	if len(news.current) > 0 {
		f.records = slices.Clone(news.current)
	}
	for _, change := range wire.SkipRetimed(news.changes.Take()) {
		place := indexOf(f.records, change.Record)
		switch {
		case place < 0 && !change.Removed && len(news.current) == 0:
			f.records = append(f.records, change.Record)
		case place >= 0 && change.Removed:
			f.records = slices.Delete(f.records, place, place+1)
		case place >= 0:
			f.records[place] = change.Record
		}
	}
}

func indexOf(records []wire.Record, r wire.Record) int {
	key := r.Key()
	return slices.IndexFunc(records, func(other wire.Record) bool { return other.Key() == key })
}

// newest returns the last of records, if any, and the others.
func newest(records []wire.Record) (last wire.Record, others []wire.Record) {
	if len(records) == 0 {
		return wire.Record{}, nil
	}
	n := len(records) - 1
	return records[n], append(others, records[:n]...)
}

func (f *follower) stop() {
	if f.cancel != nil {
		f.cancel()
		f.cancel = nil
	}
}
