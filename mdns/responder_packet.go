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
	if len(b.begun) == 0 {
		r.beginAnswers(b, d.Limit-wire.HeaderLen, now)
	} else { // some may have been withdrawn since the last packet
		for i, set := range b.begun {
			b.begun[i] = slices.DeleteFunc(set, func(o *offer) bool { return o.groups == 0 })
		}
	}
	written := r.writeAnswers(d, b, now)
	if len(written) == 0 {
		return nil
	}
	for _, set := range r.wholeSets(r.additionalsFor(written)) {
		set = without(set, written)
		isTooSoon := slices.ContainsFunc(set, func(o *offer) bool { return !b.mayRepeat(o, now) })
		if isTooSoon || !d.hasRoomFor(set) {
			continue
		}
		for _, o := range set {
			r.write(d, &d.header.Additionals, o, b, now)
		}
		written = append(written, set...)
	}
	return r.finish(d)
}

// beginAnswers chooses the sets for b's next packet.
func (r *Responder) beginAnswers(b *batch, room int, now instant) {
	b.answers = r.takeAnswers(b, room, now)
	if slices.ContainsFunc(b.answers, func(o *offer) bool { return isAddress(o.Type) }) {
		// An SRV among the additional records would come after its address.
		for _, o := range r.additionalsFor(b.answers) {
			if o.Type != dns.TypeNSEC && !isAddress(o.Type) && b.mayRepeat(o, now) {
				b.answers = append(b.answers, o)
			}
		}
		r.sortForPacket(b.answers)
	}
	b.begun = r.wholeSets(b.answers)
}

// writeAnswers moves what fits from b.begun to d. A host's addresses are split
// only if no packet can hold them.
func (r *Responder) writeAnswers(d *draft, b *batch, now instant) (written []*offer) {
	for ; len(b.begun) > 0; b.begun = b.begun[1:] {
		set := without(b.begun[0], written)
		hasAddress := slices.ContainsFunc(set, func(o *offer) bool { return isAddress(o.Type) })
		if hasAddress && len(written) > 0 && !d.hasRoomFor(set) {
			return written
		}
		for i, o := range set {
			section := &d.header.Answers
			if len(b.begun) == 1 && len(written) > 0 && !slices.ContainsFunc(set[i:], b.answersWithType) {
				section = &d.header.Additionals // §6.2
			}
			switch {
			case r.write(d, section, o, b, now):
			case len(written) > 0:
				b.begun[0] = set[i:]
				return written
			default: // §17: a record that needs fragments travels alone
				d.Limit = maxPacketLen - mirrorMark.Len()
				r.write(d, section, o, b, now)
				d.Limit = len(d.Bytes())
			}
			written = append(written, o)
		}
	}
	return written
}

func (b *batch) answersWithType(o *offer) bool {
	return slices.ContainsFunc(b.answers, func(answer *offer) bool { return answer.Type == o.Type })
}

func (d *draft) hasRoomFor(set []*offer) bool {
	size := len(d.Bytes())
	for _, o := range set {
		size += o.Len()
	}
	return size <= d.Limit
}

// without deletes in place.
func without(set, unwanted []*offer) []*offer {
	return slices.DeleteFunc(set, func(o *offer) bool { return slices.Contains(unwanted, o) })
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

// wholeSets gives each offer the others that it must not go without. The
// cache-flush bit removes the members of a set that are left out (§10.2), and
// Chromium's openscreen takes an NSEC to deny what it lists, unless that comes too.
func (r *Responder) wholeSets(offers []*offer) (sets [][]*offer) {
	seen := map[*offer]bool{}
	for _, o := range offers {
		if seen[o] {
			continue
		}
		set := []*offer{o}
		if o.flush && o.groups > 0 {
			set = r.matching(o.owner(), o.Type)
			for _, other := range r.matching(o.owner(), dns.TypeANY) {
				if other.Type != o.Type && (o.Type == dns.TypeNSEC || inOneSet(o.Type, other.Type)) {
					set = append(set, other)
				}
			}
		}
		for _, member := range set {
			seen[member] = true
		}
		sets = append(sets, set)
	}
	return sets
}

// inOneSet reports whether a name's unique records of two types are sent and
// replaced together. A and AAAA are (§6.2): Android flushes both for either, and
// takes a goodbye for one as the end of the service.
func inOneSet(a, b uint16) bool { return a == b || isAddress(a) && isAddress(b) }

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
		case o.Type == dns.TypeNSEC:
			add(o.owner(), dns.TypeANY)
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
