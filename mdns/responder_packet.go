package mdns

import (
	"cmp"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// sortForPacket puts offers in the order that devices use, and that browsers
// which read a packet once need: PTR, SRV and TXT of each service, then addresses.
func (r *Responder) sortForPacket(offers []*offer) {
	type place struct {
		*offer
		isAddress int
		subject   wire.Name
		rank      int
	}
	ranks := []uint16{dns.TypeNSEC, dns.TypeAAAA, dns.TypeA, dns.TypeTXT, dns.TypeSRV, dns.TypePTR}
	places := make([]place, 0, 8) // one service's fit on the stack
	for _, o := range offers {
		p := place{offer: o, subject: r.subjectOf(o), rank: -slices.Index(ranks, o.Type)}
		if isAddress(o.Type) && o.groups > 0 {
			p.isAddress = 1
		}
		places = append(places, p)
	}
	slices.SortFunc(places, func(p, q place) int {
		return cmp.Or(p.isAddress-q.isAddress, p.subject.Compare(q.subject), p.rank-q.rank, p.Name.Compare(q.Name), cmp.Compare(p.Data, q.Data))
	})
	for i, p := range places {
		offers[i] = p.offer
	}
}

// takeAnswers removes from b as many whole services as fit with their
// additional records, and at least one. It returns the offers that are still due.
func (r *Responder) takeAnswers(b *batch, room int, now instant) (answers []*offer) {
	counted := map[*offer]bool{}
	for len(b.offers) > 0 {
		n, subject := 1, r.subjectOf(b.offers[0])
		for n < len(b.offers) && !subject.IsRoot() && r.subjectOf(b.offers[n]) == subject {
			n++
		}
		service := b.offers[:n]
		for _, o := range slices.Concat(service, r.additionalsFor(service)) {
			if !counted[o] {
				counted[o], room = true, room-o.Len()
			}
		}
		if room < 0 && len(answers) > 0 {
			break
		}
		b.offers = b.offers[n:]
		for _, o := range service {
			p := r.planOf(delivery{o, b.family, b.to})
			if p == nil || !p.isQueued() {
				continue // cancelled or put off meanwhile
			}
			r.fulfil(p, now)
			if o.groups > 0 || b.to == multicast && !r.heldByDevice(o) {
				answers = append(answers, o)
			}
		}
	}
	return answers
}

// heldByDevice reports whether a goodbye for o would hit a real device's record.
func (r *Responder) heldByDevice(o *offer) bool {
	e := r.link.find(o.Record)
	if !r.options.Proxy || e == nil || e.leaving() {
		return false
	}
	// One that was last heard before we spoke has been left behind by the
	// device that we stand for.
	return e.received >= o.since || o.Name.Equal(dnssd.LocalTypes)
}

// responsePacket returns the next packet of b, or nil if nothing is left to say.
func (r *Responder) responsePacket(b *batch, room int, now instant) []byte {
	const flags = wire.FlagResponse | wire.FlagAuthoritative
	d := newDraft(flags, room-mirrorMark.Len())
	answers := slices.Concat(r.wholeSets(r.takeAnswers(b, d.Limit-wire.HeaderLen, now))...)
	if len(answers) == 0 {
		return nil
	}
	if slices.ContainsFunc(answers, func(o *offer) bool { return isAddress(o.Type) }) {
		// An SRV among the additional records would come after its address.
		for _, o := range r.additionalsFor(answers) {
			if o.Type != dns.TypeNSEC && !isAddress(o.Type) && b.mayRepeat(o, now) {
				answers = append(answers, o)
			}
		}
		r.sortForPacket(answers)
	}
	n := 0
	for n < len(answers) && r.write(d, &d.header.Answers, answers[n], b, now) {
		n++
	}
	if n == 0 { // §17: a record that needs fragments travels alone
		d, n = newDraft(flags, maxPacketLen-mirrorMark.Len()), 1
		r.write(d, &d.header.Answers, answers[0], b, now)
		d.Limit = len(d.Bytes())
	}
	for _, o := range answers[n:] {
		r.planAnswer(delivery{o, b.family, b.to}, now, nobody)
	}
	for _, set := range r.wholeSets(r.additionalsFor(answers[:n])) {
		size, allowed := 0, true
		for _, o := range set {
			size, allowed = size+o.Len(), allowed && b.mayRepeat(o, now)
		}
		if allowed && len(d.Bytes())+size <= d.Limit {
			for _, o := range set {
				r.write(d, &d.header.Additionals, o, b, now)
			}
		}
	}
	return r.finish(d)
}

// mayRepeat applies the limit of §6. A response of several packets counts as one.
func (b *batch) mayRepeat(o *offer, now instant) bool {
	last := o.lastSent[b.family.index()]
	return b.to != multicast || now-last >= repeatGap || last >= b.began
}

// write adds o to a section of d if it fits.
func (r *Responder) write(d *draft, section *uint16, o *offer, b *batch, now instant) bool {
	rr := o.record
	if o.groups == 0 {
		rr.TTL, rr.flush = 0, false
	}
	if !d.record(rr, section) {
		return false
	}
	if b.to == multicast {
		o.lastSent[b.family.index()] = now
		r.noteCopy(rr.TTL)
		if p := r.planOf(delivery{o, b.family, multicast}); p != nil && p.announcements == 0 {
			r.unplan(p) // that asker has its answer too
		}
		if c := r.names.claim(o.owner()); c != nil {
			r.reviewReplaced(c)
		}
	}
	return true
}

// wholeSets groups offers by name and type. A unique set gets all its members,
// as the cache-flush bit would remove those left out (§10.2).
func (r *Responder) wholeSets(offers []*offer) (sets [][]*offer) {
	seen := map[wire.Question]bool{}
	for _, o := range offers {
		if q := (wire.Question{Name: o.owner(), Type: o.Type}); !o.flush || o.groups == 0 {
			sets = append(sets, []*offer{o})
		} else if !seen[q] {
			seen[q], sets = true, append(sets, r.matching(o.owner(), o.Type))
		}
	}
	return sets
}

// additionalsFor returns what an asker of answers needs next (RFC 6763 §12,
// RFC 6762 §6.2).
func (r *Responder) additionalsFor(answers []*offer) []*offer {
	all := slices.Clone(answers)
	seen := map[*offer]bool{}
	for _, o := range answers {
		seen[o] = true
	}
	add := func(name wire.Name, types ...uint16) {
		for _, rrtype := range types {
			for _, o := range r.answersTo(wire.Question{Name: name, Type: rrtype}) {
				if !seen[o] {
					seen[o], all = true, append(all, o)
				}
			}
		}
	}
	for i := 0; i < len(all); i++ {
		o := all[i]
		switch {
		case o.groups == 0:
		case o.Type == dns.TypePTR:
			add(o.target(), dns.TypeSRV, dns.TypeTXT)
		case o.Type == dns.TypeSRV:
			add(o.target(), dns.TypeA, dns.TypeAAAA)
		case isAddress(o.Type):
			add(o.owner(), dns.TypeA, dns.TypeAAAA)
		}
	}
	return all[len(answers):]
}

// finish ends a draft that has left room for a proxy's mark.
func (r *Responder) finish(d *draft) []byte {
	if r.options.Proxy {
		d.Limit += mirrorMark.Len()
		d.record(record{Record: mirrorMark}, &d.header.Additionals)
	}
	return d.finish()
}
