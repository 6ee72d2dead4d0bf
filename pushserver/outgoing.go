package pushserver

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	// maxQueued is how many items wait for a flush before updates collapse.
	maxQueued = 256
	// maxTold bounds the memory of overlapping subscriptions. Forgetting costs
	// a duplicate notification at worst.
	maxTold = 4096
)

// outgoing is what a session has yet to write.
type outgoing struct {
	queue     []item
	behind    []*subscription
	collapsed int  // bytes that those are owed
	scheduled bool // in the flusher's queue

	nextToFlush *session // guarded by the flusher

	following bool                     // guarded by writing; followBacklog is running
	spare     []item                   // guarded by writing
	told      map[wire.Key]wire.Change // guarded by writing; the last word on overlapping records
}

// An item is a message, or an update for a subscription.
type item struct {
	msg     []byte
	sub     *subscription
	update  *lookup.Update
	initial bool
	overlap overlap
}

func (c *session) sendLocked(msg []byte) { c.enqueueLocked(item{msg: msg}) }

func (c *session) pushLocked(sub *subscription, update *lookup.Update, initial bool) {
	c.enqueueLocked(item{sub: sub, update: update, initial: initial, overlap: sub.overlap})
}

func (c *session) enqueueLocked(it item) {
	if c.state < dismissed {
		c.queue = append(c.queue, it)
	}
}

// collapseLocked keeps only the net effect of an update, for a client that is behind.
func (c *session) collapseLocked(sub *subscription, update *lookup.Update) {
	if sub.behind == nil {
		sub.behind, c.behind = new(wire.Diff), append(c.behind, sub)
	}
	c.collapsed -= sub.behind.Size()
	for _, change := range update.Changes {
		sub.behind.Apply(change)
	}
	c.collapsed += sub.behind.Size()
}

// catchUpLocked queues what sub has collapsed.
func (c *session) catchUpLocked(sub *subscription) {
	if sub.behind == nil {
		return
	}
	c.collapsed -= sub.behind.Size()
	changes := sub.behind.Take()
	if !sub.ended {
		c.pushLocked(sub, &lookup.Update{Changes: changes}, false)
	}
	sub.behind = nil
}

// hasLittleQueued reports whether the queue is too short to be worth a write of
// its own, and so cannot add much to a backlog either.
func (c *session) hasLittleQueued() bool {
	const little, recordOverhead = 4096, 64
	c.mu.Lock()
	defer c.mu.Unlock()
	size := 0
	for _, it := range c.queue {
		size += len(it.msg)
		if it.update == nil {
			continue
		}
		for _, change := range it.update.Changes[:min(len(it.update.Changes), little/recordOverhead)] {
			size += recordOverhead + len(change.Data)
		}
	}
	return size < little
}

// flush writes what is queued. It never waits for the client.
func (c *session) flush() {
	if !c.write() {
		c.end(notReading)
	}
}

func (c *session) write() (keepingUp bool) {
	o := c.server.options.Load()
	c.writing.Lock()
	defer c.writing.Unlock()
	c.mu.Lock()
	owed := int(c.stream.owed.Load())
	if owed == 0 {
		for _, sub := range c.behind {
			c.catchUpLocked(sub)
		}
		c.behind = nil
	}
	items := c.queue
	c.queue, c.spare, c.scheduled = c.spare, nil, false
	if slices.ContainsFunc(items, func(it item) bool { return it.update != nil && len(it.update.Changes) > 0 }) {
		c.timers.Activity(time.Now())
	}
	keepingUp = c.collapsed <= o.Limits.Backlog && (len(items) == 0 || owed <= max(o.Limits.Backlog, readPause))
	c.mu.Unlock()

	if keepingUp {
		data := c.encode(items, o)
		if len(data) > 0 {
			_, _ = c.conn.Write(data) // a broken connection shows in the reader
		}
	}
	clear(items)
	if cap(items) <= 4 {
		c.spare = items[:0]
	}
	if !c.following && (owed > 0 || c.stream.owed.Load() > 0) {
		c.following = true
		go c.followBacklog()
	}
	return keepingUp
}

// followBacklog waits until the client has caught up, and then writes what has
// collapsed meanwhile. Its Keepalives may not be read until then, so progress
// stands in for them.
func (c *session) followBacklog() {
	for c.stream.owed.Load() > 0 {
		c.stream.awaitProgress(0)
		c.mu.Lock()
		c.timers.Maintenance(time.Now())
		c.mu.Unlock()
	}
	if c.stream.stalled.Load() {
		c.end(notReading)
		return
	}
	c.writing.Lock()
	c.following = false
	c.writing.Unlock()
	c.flush()
}

// encode returns the frames for items. An update alone is not even copied: all
// subscribers write the same bytes.
func (c *session) encode(items []item, o *Options) (data []byte) {
	for _, it := range items {
		if it.update == nil {
			data = dso.AppendFrame(data, it.msg)
			continue
		}
		frames := c.encodeUpdate(it, o)
		if len(frames) > 0 {
			c.server.counters.updates.Add(1)
		}
		if len(items) == 1 {
			return frames
		}
		data = append(data, frames...)
	}
	return data
}

func (c *session) encodeUpdate(it item, o *Options) []byte {
	if it.initial {
		c.told = nil // it may be out of date about this subscription's records
	}
	switch changes := it.update.Changes; {
	case len(changes) == 0:
		return nil
	case it.overlap.coversAny(changes):
		return dso.EncodePush(c.untold(it))
	case o.CollectiveRemoves && it.update.Empty && isOneSet(changes, it.sub.question.Type):
		return dso.EncodeRemoveAll(wire.Question{Name: changes[0].Name, Type: it.sub.question.Type})
	}
	return it.update.Encoded(dso.EncodePush)
}

// isOneSet reports whether one collective remove can stand for several changes.
// It removes only its own type, and so would leave a CNAME (RFC 8765 §6.3.1).
func isOneSet(changes []wire.Change, rrtype uint16) bool {
	isOther := func(change wire.Change) bool { return change.Type != rrtype }
	return len(changes) > 1 && (rrtype == dns.TypeANY || !slices.ContainsFunc(changes, isOther))
}

// untold returns the changes that no overlapping subscription has brought yet
// (RFC 8765 §6.3.1). A new subscription gets all of its answers.
func (c *session) untold(it item) (news []wire.Change) {
	if c.told == nil || len(c.told) > maxTold {
		c.told = map[wire.Key]wire.Change{}
	}
	for _, change := range wire.SkipRetimed(it.update.Changes) {
		if !it.overlap.covers(change) {
			news = append(news, change)
		} else if key := change.Key(); it.initial || c.told[key] != change {
			c.told[key], news = change, append(news, change)
		}
	}
	return news
}
