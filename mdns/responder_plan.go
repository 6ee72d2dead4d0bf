package mdns

import (
	"net/netip"
	"time"
)

// announcements is how often a new record, or a goodbye, is sent (§8.3).
const announcements = 2

// A delivery is one record on its way to one destination.
type delivery struct {
	offer  *offer
	family family
	to     netip.AddrPort
}

// A plan says when a delivery is made. It is in the timetable until it is due,
// and then in the send queue.
type plan struct {
	alarm
	delivery
	announcements int  // still to be made unasked
	asked         bool // someone waits for it
	// awaited is the only host that wants it, if that may yet list it as known.
	awaited netip.Addr
}

func (p *plan) isQueued() bool { return p.place == 0 }

// planAnswer makes a delivery at due, unless it is planned for sooner.
func (r *Responder) planAnswer(d delivery, due instant, awaited netip.Addr) {
	p := r.plans[d]
	if p == nil {
		p = &plan{delivery: d, asked: true, awaited: awaited}
		r.plans[d] = p
		r.postpone(p, due)
		return
	}
	if p.awaited != awaited {
		p.awaited = netip.Addr{}
	}
	// An answer about one name leaves the queue of announcements for the urgent one.
	overtakes := p.isQueued() && p.offer.flush && !p.asked
	if overtakes || !p.isQueued() && due < p.at {
		r.postpone(p, due)
	}
	p.asked = true
}

func (r *Responder) postpone(p *plan, due instant) {
	r.timetable.schedule(p, due)
	r.wakeAt(due)
}

func (r *Responder) unplan(d delivery) {
	if p := r.plans[d]; p != nil {
		r.timetable.cancel(p)
		delete(r.plans, d)
	}
}

func (r *Responder) unplanMulticast(o *offer) {
	r.unplan(delivery{o, ipv4Family, multicast})
	r.unplan(delivery{o, ipv6Family, multicast})
}

// announce sends offers unasked and together. For one that no group holds, that
// is its goodbye.
func (r *Responder) announce(delay time.Duration, offers ...*offer) {
	for _, socket := range r.link.sockets {
		f, due := familyOf(socket), r.link.now()+delay
		for _, o := range offers {
			due = max(due, o.lastSent[f]+repeatGap)
		}
		for _, o := range offers {
			p := &plan{delivery: delivery{o, f, multicast}, announcements: announcements}
			if former := r.plans[p.delivery]; former != nil {
				p.asked = former.asked
			}
			r.unplan(p.delivery)
			r.plans[p.delivery] = p
			r.postpone(p, due)
		}
	}
}

// fulfil notes that a planned delivery is being made.
func (r *Responder) fulfil(p *plan, now instant) {
	p.announcements--
	p.asked = false
	if p.announcements > 0 && !r.closed {
		r.postpone(p, now+repeatGap)
		return
	}
	delete(r.plans, p.delivery)
	r.forgetIfDone(p.offer)
}
