package pushserver

import (
	"errors"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A subscription is one SUBSCRIBE. Its session's mu guards it.
type subscription struct {
	session  *session
	question wire.ClassQuestion
	cancel   func()
	accept   []byte     // the response, until the first update sends it
	behind   *wire.Diff // changes collapsed while the client is not reading
	id       uint16
	overlaps bool // another subscription gets some of the same records
	ended    bool
}

func (c *session) subscribe(m dso.Message) (fault string) {
	q, err := m.Question()
	switch {
	case err != nil:
		c.refuse(m, dns.RcodeFormatError)
	case !c.mayPush():
		c.refuse(m, dns.RcodeRefused)
	case c.isTurnedAway():
		c.refuse(m, dns.RcodeServerFailure)
	case q.Class != dns.ClassINET && q.Class != dns.ClassANY:
		c.refuse(m, dns.RcodeNotAuth)
	default:
		return c.open(m, q)
	}
	return ""
}

// mayPush needs TLS (RFC 8765 §7), and a client that no reload has since denied.
func (c *session) mayPush() bool { return c.secure && c.server.options.Load().admits(c) }

func (c *session) isTurnedAway() bool { return c.shed || c.server.draining.Load() }

func (c *session) open(m dso.Message, q wire.ClassQuestion) (fault string) {
	s, limits := c.server, c.server.options.Load().Limits
	sub := &subscription{session: c, question: q, id: m.ID, accept: m.Reply(dns.RcodeSuccess).Bytes()}
	c.mu.Lock()
	duplicate := c.find(q) != nil
	full := c.byID.Len() >= limits.Subscriptions || s.counters.subscriptions.Load() >= int64(limits.TotalSubscriptions)
	c.mu.Unlock()
	switch {
	case duplicate:
		return "a duplicate SUBSCRIBE" // RFC 8765 §6.2.1
	case full:
		s.counters.overSubscriptions.Add(1)
		c.refuse(m, dns.RcodeServerFailure)
		return ""
	}
	cancel, err := s.backend.Subscribe(q.Question, c.relayed(m), sub.deliver)
	switch {
	case errors.Is(err, lookup.ErrNotAuthoritative):
		c.refuse(m, dns.RcodeNotAuth)
	case err != nil:
		c.refuse(m, dns.RcodeServerFailure)
	default:
		c.mu.Lock()
		sub.cancel = cancel
		ended := sub.ended // by a close in the meantime
		c.mu.Unlock()
		if ended {
			cancel()
		}
	}
	return ""
}

func (c *session) find(q wire.ClassQuestion) *subscription {
	named, _ := c.byName.Get(q.Name.Fold())
	for _, sub := range named {
		if sub.question.Type == q.Type && sub.question.Class == q.Class {
			return sub
		}
	}
	return nil
}

// register makes sub active and answers its request.
func (c *session) register(sub *subscription) {
	q, key := sub.question, sub.question.Name.Fold()
	named, _ := c.byName.Get(key)
	for _, other := range named {
		if other.question.Type == q.Type || other.question.Type == dns.TypeANY || q.Type == dns.TypeANY {
			other.overlaps, sub.overlaps = true, true
		}
	}
	c.byName.Set(key, append(named, sub))
	c.byID.Set(sub.id, sub)
	c.server.counters.subscriptions.Add(1)
	c.established = true
	c.send(sub.accept)
	sub.accept = nil
	c.rearm()
}

// unregister is the part of ending sub that needs no backend.
func (c *session) unregister(sub *subscription) {
	if sub.ended {
		return
	}
	key := sub.question.Name.Fold()
	named, _ := c.byName.Get(key)
	for _, other := range named {
		// An add that sub has delivered must not cancel out with a later
		// remove in what another has collapsed.
		if sub.overlaps && other.overlaps {
			c.catchUp(other)
		}
	}
	sub.ended = true
	if named = slices.DeleteFunc(named, func(other *subscription) bool { return other == sub }); len(named) > 0 {
		c.byName.Set(key, named)
	} else {
		c.byName.Delete(key)
	}
	c.byID.Delete(sub.id)
	c.server.counters.subscriptions.Add(-1)
	c.timers.Activity(time.Now())
	c.rearm()
}

func (c *session) unsubscribe(sub *subscription) {
	c.mu.Lock()
	c.unregister(sub)
	cancel := sub.cancel
	c.mu.Unlock()
	if cancel != nil {
		cancel()
	}
}

// deliver queues an update. The backend calls it, so it only takes note.
func (sub *subscription) deliver(update *lookup.Update) {
	c := sub.session
	c.mu.Lock()
	defer c.mu.Unlock()
	initial := sub.accept != nil
	switch {
	case initial && c.closed:
		sub.ended = true
		return
	case initial:
		c.register(sub)
		c.push(sub, update, true)
		return // the reader flushes
	case sub.ended, len(update.Changes) == 0 && update.Err == nil:
		return
	case update.Err != nil: // RFC 8490 §5.6
		c.catchUp(sub)
		c.push(sub, update, false)
		c.unregister(sub)
		delay := dso.RetryDelay(dso.DefaultRetryDelay(dns.RcodeNotAuth))
		c.send(dso.Message{ID: sub.id, Response: true, Rcode: dns.RcodeNotAuth, TLVs: []dso.TLV{delay}}.Bytes())
	case sub.behind != nil || c.stream.owed.Load() > 0 || len(c.queue) > maxQueued:
		c.collapse(sub, update)
	default:
		c.push(sub, update, false)
	}
	if !c.scheduled {
		c.scheduled = true
		c.server.flusher.add(c)
	}
}
