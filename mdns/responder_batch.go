package mdns

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/wire"
)

// A batch is what one device has to say to one destination. It takes one
// packet, unless the device has many services.
type batch struct {
	family  family
	to      netip.AddrPort
	offers  []*offer   // as sortForPacket leaves them
	answers []*offer   // taken from offers, for one packet if they fit
	begun   [][]*offer // their whole sets, until they are written
	asked   *plan      // one that someone waits for, about a single name if any is
	oneShot *oneShot   // the query, if the destination is a one-shot asker
	began   instant    // when its first packet was made
}

func (b *batch) add(p *plan) {
	b.offers = append(b.offers, p.offer)
	if p.isAsked() && (b.asked == nil || p.offer.flush) {
		b.asked = p
	}
}

// enqueueDue queues the deliveries that are due. Devices that have been there
// longest come first, so that a flood of newcomers delays only newcomers.
func (r *Responder) enqueueDue(by instant) {
	var due []*plan
	for r.timetable.next() <= by {
		due = append(due, r.timetable[0])
		r.timetable.cancel(r.timetable[0])
	}
	if len(due) == 0 {
		return
	}
	if len(r.timetable) == 0 {
		r.timetable = nil // a burst leaves no room behind
	}
	slices.SortStableFunc(due, func(a, b *plan) int { return bySeniority(a.offer, b.offer) })
	for _, b := range r.batchesOf(due) {
		kind, party := r.placeOf(b)
		r.sortForPacket(b.offers)
		r.queue.batches[kind].Push(party, b)
	}
}

func bySeniority(a, b *offer) int { return cmp.Compare(a.since, b.since) }

// batchesOf makes a batch for each device, since simple clients take all that is
// in one packet to be about one device, and one for the goodbyes.
func (r *Responder) batchesOf(due []*plan) (batches []*batch) {
	type key struct {
		family    family
		to        netip.AddrPort
		device    wire.Name
		isGoodbye bool
	}
	byKey := map[key]*batch{}
	add := func(k key, p *plan) {
		if byKey[k] == nil {
			byKey[k] = &batch{family: k.family, to: k.to}
			batches = append(batches, byKey[k])
		}
		byKey[k].add(p)
	}
	var common []*plan
	for _, p := range due {
		k := key{p.family, p.to(), r.deviceOf(p.offer), p.offer.groups == 0}
		if k.device.IsRoot() && !k.isGoodbye {
			common = append(common, p)
			continue
		}
		add(k, p)
		// What belongs to no device rides in the destination's first packet.
		if first := (key{family: k.family, to: k.to}); byKey[first] == nil && !k.isGoodbye {
			byKey[first] = byKey[k]
		}
	}
	for _, p := range common {
		add(key{family: p.family, to: p.to()}, p)
	}
	return batches
}

// placeOf returns in which queue b waits, and in whose turn.
func (r *Responder) placeOf(b *batch) (traffic, fair.Party) {
	owner := r.ownerOf(b.offers[0])
	switch {
	case b.offers[0].groups == 0: // if time runs out, each family has had as many
		return unasked, fair.Party{Network: "/goodbyes", Addr: b.family.group()}
	case b.asked == nil:
		return unasked, owner
	case b.asked.offer.flush:
		return nameAnswers, fair.Party{Addr: b.asked.asker.Value()}
	case b.to != multicast:
		return listAnswers, fair.Party{Network: b.to.Addr().String(), Addr: owner.Addr}
	}
	return listAnswers, fair.Party{Network: b.asked.offer.owner().String(), Addr: owner.Addr}
}

func (r *Responder) ownerOf(o *offer) fair.Party {
	if c := r.names.claim(o.subject()); c != nil {
		return c.party()
	}
	return fair.Party{}
}

// subjectOf returns the folded name of the service or host that o is about. It
// is the root for a goodbye and for a record that many have in common.
func (r *Responder) subjectOf(o *offer) wire.Name {
	if o.groups == 0 || r.names.claim(o.subject()) == nil {
		return wire.Name{}
	}
	return o.subject()
}

// deviceOf returns the host of o's subject.
func (r *Responder) deviceOf(o *offer) wire.Name {
	subject := r.subjectOf(o)
	for _, srv := range r.matching(subject, dns.TypeSRV) {
		return srv.target()
	}
	return subject
}
