package mdns

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// sayGoodbye is for an offer that no group holds any more.
func (r *Responder) sayGoodbye(o *offer, delay time.Duration) {
	switch {
	case !o.wasMulticast(): // no cache has it
		r.forget(o)
	case len(r.link.sockets) == 0:
		r.unsaid = append(r.unsaid, o.Record)
		r.forget(o)
	case delay == 0 && r.peerMayKeep(o):
		r.giveNotice(o)
	default:
		r.announce(delay, o)
	}
}

// Close says goodbye to everything, as fast as the link allows, and leaves it.
func (r *Responder) Close() { r.Shutdown(context.Background()) }

// Shutdown is Close, but gives up when ctx ends. The PTRs go first, so that
// browsers' lists are right soonest.
func (r *Responder) Shutdown(ctx context.Context) {
	r.link.mu.Lock()
	r.close()
	for c := range r.names.claims() {
		r.drop(c, 0)
	}
	hasPeers := r.peers.heard || r.peers.haveNews()
	r.link.mu.Unlock()
	r.sendAll(ctx)
	if hasPeers {
		sleep(ctx, peerWait)
	}
	r.link.mu.Lock()
	r.enqueueDue(never - 1)
	r.link.mu.Unlock()
	r.sendAll(ctx)
	r.Abandon()
}

// Abandon leaves the link without a word. A successor can [Responder.Retract]
// what [Responder.Published] then returns.
func (r *Responder) Abandon() {
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	r.close()
	if r.link.responder == r {
		r.link.responder = nil
	}
}

func (r *Responder) close() {
	r.closed = true
	r.timer.Stop()
}

func (r *Responder) sendAll(ctx context.Context) {
	for next := r.sendNext(); next != never && ctx.Err() == nil; next = r.sendNext() {
		sleep(ctx, next-r.link.now())
	}
}

func sleep(ctx context.Context, d time.Duration) {
	if d <= 0 {
		return
	}
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

// Published returns the records that caches on the link may hold.
func (r *Responder) Published() []wire.Record {
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	records := slices.Clone(r.unsaid)
	for o := range r.names.offers() {
		if o.Type != dns.TypeNSEC {
			records = append(records, o.Record)
		}
	}
	return records
}

// Retract says goodbye to what an earlier responder published, unless this one
// publishes it too, or has replaced it. A PTR counts as shared, and any other
// record as unique.
func (r *Responder) Retract(records []wire.Record) {
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	r.retract(records)
}

func (r *Responder) retract(records []wire.Record) {
	const longAgo = instant(1)
	for _, rr := range records {
		keyed := newKeyedRecord(record{rr, rr.Type != dns.TypePTR})
		o := r.names.offer(keyed.owner(), keyed.id)
		if o != nil {
			o.lastSent[0] = max(o.lastSent[0], longAgo) // its goodbye will be needed
			continue
		}
		o = &offer{keyedRecord: &keyed, lastSent: [familyCount]instant{longAgo}}
		r.names.addOffer(o)
		switch c := r.names.claim(keyed.subject()); {
		case c != nil && c.supersedes(&keyed): // unless it goes before it has spoken
			r.replaced[c] = append(r.replaced[c], o)
		case r.options.Proxy && c == nil && len(r.link.sockets) > 0:
			r.giveNotice(o) // there has been no occasion to hear a peer
		default:
			r.sayGoodbye(o, 0)
		}
	}
}

// supersedes reports whether c is about to offer rr, or flushes it (§10.2).
func (c *claim) supersedes(rr *keyedRecord) bool {
	return slices.ContainsFunc(c.records, func(own keyedRecord) bool {
		return own.id == rr.id || rr.flush && own.flush && inOneSet(own.Type, rr.Type)
	})
}

// Retract says a proxy's goodbye to records on a link where it publishes nothing
// any more, and closes the sockets. It returns those for which ctx left no time.
func Retract(ctx context.Context, records []wire.Record, sockets ...Socket) []wire.Record {
	link := NewLink(Limits{})
	link.attach(sockets)
	running, stop := context.WithCancel(context.Background())
	var run sync.WaitGroup
	run.Go(func() { _ = link.Run(running, sockets...) }) // a failed socket only loses the goodbyes
	defer run.Wait()
	defer stop()
	r := NewResponder(link, ResponderOptions{Proxy: true})
	r.Retract(records)
	r.Shutdown(ctx)
	return r.Published()
}
