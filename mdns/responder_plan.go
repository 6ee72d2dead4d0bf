package mdns

import (
	"net/netip"
	"time"
	"unique"

	"github.com/sdproxy/sdproxy/internal/fair"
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
	offer         *offer
	unicast       *netip.AddrPort // nil for multicast, as nearly all are
	awaited       *awaitedAsker   // nil unless that may yet cancel it
	family        family
	announcements int8   // still to be made unasked
	asker         sender // zero unless someone waits for it
}

// multicastPlans has an offer's plan for each family.
type multicastPlans [familyCount]*plan

// An awaitedAsker has more known answers to list (§7.2).
type awaitedAsker struct {
	addr  netip.Addr
	plans map[*plan]struct{} // those that it alone wants
}

func (p *plan) isQueued() bool { return p.place == 0 }

func (p *plan) isAsked() bool { return p.asker != sender{} }

func (p *plan) to() netip.AddrPort {
	if p.unicast == nil {
		return multicast
	}
	return *p.unicast
}

func (r *Responder) planOf(d delivery) *plan {
	switch {
	case d.to != multicast:
		return r.unicastPlans[d]
	case d.offer.planned == nil:
		return nil
	}
	return d.offer.planned[d.family.index()]
}

// newPlan is for a delivery that has none.
func (r *Responder) newPlan(d delivery) *plan {
	p := &plan{offer: d.offer, family: d.family}
	if d.to != multicast {
		to := d.to
		p.unicast, r.unicastPlans[d] = &to, p
		r.unicastQuota.Add(fair.Party{Addr: to.Addr()})
		return p
	}
	if d.offer.planned == nil {
		d.offer.planned = new(multicastPlans)
	}
	d.offer.planned[d.family.index()] = p
	return p
}

// planAnswer makes a delivery at due, unless it is planned for sooner.
func (r *Responder) planAnswer(d delivery, due instant, by asking) {
	p := r.planOf(d)
	if p == nil {
		p = r.newPlan(d)
		p.asker = unique.Make(by.addr)
		if by.awaited {
			r.await(p, by.addr)
		}
		r.postpone(p, due)
		return
	}
	if p.awaited != nil && (!by.awaited || p.awaited.addr != by.addr) {
		r.stopAwaiting(p)
	}
	overtakes := r.overtakes(p, by.addr)
	if overtakes {
		p.asker = unique.Make(by.addr)
	}
	if overtakes && p.isQueued() || !p.isQueued() && due < p.at {
		r.postpone(p, due)
	}
}

// overtakes reports whether p would go sooner in asker's turn. It may be queued
// among announcements, or behind all that another asker wants.
func (r *Responder) overtakes(p *plan, asker netip.Addr) bool {
	if !p.isAsked() {
		return true
	}
	answers := &r.queue.batches[nameAnswers]
	return p.offer.flush && answers.Held(fair.Party{Addr: asker}) < answers.Held(fair.Party{Addr: p.asker.Value()})
}

func (r *Responder) await(p *plan, asker netip.Addr) {
	if r.awaited[asker] == nil {
		r.awaited[asker] = &awaitedAsker{asker, map[*plan]struct{}{}}
	}
	p.awaited = r.awaited[asker]
	p.awaited.plans[p] = struct{}{}
}

func (r *Responder) stopAwaiting(p *plan) {
	if p.awaited == nil {
		return
	}
	delete(p.awaited.plans, p)
	if len(p.awaited.plans) == 0 {
		delete(r.awaited, p.awaited.addr)
	}
	p.awaited = nil
}

func (r *Responder) postpone(p *plan, due instant) {
	r.timetable.schedule(p, due)
	r.wakeAt(due)
}

// unplan accepts nil.
func (r *Responder) unplan(p *plan) {
	if p == nil {
		return
	}
	r.timetable.cancel(p)
	r.stopAwaiting(p)
	o := p.offer
	if p.unicast != nil {
		delete(r.unicastPlans, delivery{o, p.family, *p.unicast})
		r.unicastQuota.Release(fair.Party{Addr: p.unicast.Addr()})
		return
	}
	o.planned[p.family.index()] = nil
	if *o.planned == (multicastPlans{}) {
		o.planned = nil
	}
}

func (r *Responder) unplanMulticast(o *offer) {
	r.unplan(r.planOf(delivery{o, ipv4Family, multicast}))
	r.unplan(r.planOf(delivery{o, ipv6Family, multicast}))
}

// announce sends offers unasked and together. For one that no group holds, that
// is its goodbye.
func (r *Responder) announce(delay time.Duration, offers ...*offer) {
	now := r.link.now()
	for _, socket := range r.link.sockets {
		f, due := familyOf(socket), now+delay
		for _, o := range offers {
			due = max(due, o.lastSent[f.index()]+repeatGap)
		}
		for _, o := range offers {
			d := delivery{o, f, multicast}
			p := r.planOf(d)
			if p == nil {
				p = r.newPlan(d)
			}
			r.stopAwaiting(p)
			p.announcements = announcements
			r.postpone(p, due)
		}
	}
}

// fulfil notes that a planned delivery is being made.
func (r *Responder) fulfil(p *plan, now instant) {
	p.announcements--
	p.asker = sender{}
	if p.announcements > 0 && !r.closed {
		r.postpone(p, now+repeatGap)
		return
	}
	r.unplan(p)
	r.forgetIfDone(p.offer)
}
