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
	overlap  overlap
	ended    bool
}

// An overlap says which of a subscription's records another of its session may
// get too.
type overlap uint8

const (
	noOverlap overlap = iota
	// cnameOverlap is that of two types at one name, since a CNAME matches
	// every type (RFC 8765 §2).
	cnameOverlap
	fullOverlap
)

func overlapOf(a, b uint16) overlap {
	if a == b || a == dns.TypeANY || b == dns.TypeANY {
		return fullOverlap
	}
	return cnameOverlap
}

func (o overlap) covers(change wire.Change) bool {
	return o == fullOverlap || o == cnameOverlap && change.Type == dns.TypeCNAME
}

func (o overlap) coversAny(changes []wire.Change) bool {
	return o != noOverlap && slices.ContainsFunc(changes, o.covers)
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
func (c *session) mayPush() bool { return c.tls != nil && c.server.options.Load().admits(c) }

func (c *session) isTurnedAway() bool { return c.shed || c.server.draining.Load() }

func (c *session) open(m dso.Message, q wire.ClassQuestion) (fault string) {
	s, limits := c.server, c.server.options.Load().Limits
	sub := &subscription{session: c, question: q, id: m.ID, accept: m.Reply(dns.RcodeSuccess).Bytes()}
	c.mu.Lock()
	duplicate := c.findLocked(q) != nil
	full := c.byID.Len() >= limits.Subscriptions
	c.mu.Unlock()
	if duplicate {
		return "a duplicate SUBSCRIBE" // RFC 8765 §6.2.1
	}
	if full || !s.subscriptions.Take(c.party, limits.subscriptions()) {
		s.counters.overSubscriptions.Add(1)
		c.refuse(m, dns.RcodeServerFailure)
		return ""
	}
	cancel, err := s.backend.Subscribe(q.Question, c.relayed(m), sub.deliver)
	c.mu.Lock()
	registered := sub.accept == nil
	c.mu.Unlock()
	if !registered { // otherwise unregisterLocked does it
		s.subscriptions.Release(c.party)
	}
	switch {
	case errors.Is(err, lookup.ErrNotAuthoritative):
		c.refuse(m, dns.RcodeNotAuth)
	case err != nil:
		c.refuse(m, dns.RcodeServerFailure)
	default:
		c.mu.Lock()
		sub.cancel = cancel
		over := sub.ended // by a close in the meantime
		c.mu.Unlock()
		if over {
			cancel()
		}
	}
	return ""
}

func (c *session) findLocked(q wire.ClassQuestion) *subscription {
	named, _ := c.byName.Get(q.Name.Fold())
	for _, sub := range named {
		if sub.question.Type == q.Type && sub.question.Class == q.Class {
			return sub
		}
	}
	return nil
}

// registerLocked makes sub active and answers its request.
func (c *session) registerLocked(sub *subscription) {
	q, key := sub.question, sub.question.Name.Fold()
	named, _ := c.byName.Get(key)
	for _, other := range named {
		shared := overlapOf(q.Type, other.question.Type)
		sub.overlap, other.overlap = max(sub.overlap, shared), max(other.overlap, shared)
	}
	c.byName.Set(key, append(named, sub))
	c.byID.Set(sub.id, sub)
	c.reachLocked(established)
	c.sendLocked(sub.accept)
	sub.accept = nil
	c.rearmLocked()
}

// unregisterLocked is the part of ending sub that needs no backend.
func (c *session) unregisterLocked(sub *subscription) {
	if sub.ended {
		return
	}
	key := sub.question.Name.Fold()
	named, _ := c.byName.Get(key)
	for _, other := range named {
		// An add that sub has delivered must not cancel out with a later
		// remove in what another has collapsed.
		if sub.overlap != noOverlap {
			c.catchUpLocked(other)
		}
	}
	sub.ended = true
	named = slices.DeleteFunc(named, func(other *subscription) bool { return other == sub })
	if len(named) > 0 {
		c.byName.Set(key, named)
	} else {
		c.byName.Delete(key)
	}
	c.byID.Delete(sub.id)
	c.server.subscriptions.Release(c.party)
	c.timers.Activity(time.Now())
	c.rearmLocked()
}

func (c *session) unsubscribe(sub *subscription) {
	c.mu.Lock()
	c.unregisterLocked(sub)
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
	case initial && c.state == ended:
		sub.ended = true
		return
	case initial:
		c.registerLocked(sub)
		c.pushLocked(sub, update, true)
		return // the reader flushes
	case sub.ended, len(update.Changes) == 0 && update.Err == nil:
		return
	case update.Err != nil: // RFC 8490 §5.6
		c.catchUpLocked(sub)
		c.pushLocked(sub, update, false)
		c.unregisterLocked(sub)
		delay := dso.RetryDelay(dso.DefaultRetryDelay(dns.RcodeNotAuth))
		c.sendLocked(dso.Message{ID: sub.id, Response: true, Rcode: dns.RcodeNotAuth, TLVs: []dso.TLV{delay}}.Bytes())
	case sub.behind != nil || c.stream.owed.Load() > 0 || len(c.queue) > maxQueued:
		c.collapseLocked(sub, update)
	default:
		c.pushLocked(sub, update, false)
	}
	if !c.scheduled {
		c.scheduled = true
		c.server.flusher.add(c)
	}
}
