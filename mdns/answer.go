package mdns

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

const (
	repeatGap      = time.Second            // between multicasts of one record (§6)
	defenceGap     = 250 * time.Millisecond // the same, in answer to a probe
	legacyTTL      = 10                     // §6.7
	maxUnicastPlan = 50_000                 // bounds what queries from many addresses can queue
)

func (r *Responder) handle(m *message, packet Packet, socket Socket) {
	var lost []loss
	r.mu.Lock()
	switch {
	case r.closed:
	case m.isResponse():
		lost = r.hearResponse(m, familyOf(socket))
	case packet.From.Port() != port:
		r.answerLegacy(m, packet, socket)
	default:
		lost = r.hearProbe(m)
		r.answer(m, packet, familyOf(socket))
	}
	r.mu.Unlock()

	for _, l := range lost {
		if r.options.Lost != nil {
			r.options.Lost(l.name, l.announced)
		}
	}
	for _, q := range m.questions {
		if r.options.Asked != nil && !m.isResponse() {
			r.options.Asked(q.Question)
		}
	}
}

// answersTo returns the offers that answer q, or else the NSEC that denies it.
func (r *Responder) answersTo(q wire.Question) []*offer {
	if offers := r.matching(q.Name, q.Type); len(offers) > 0 {
		return offers
	}
	return r.matching(q.Name, dns.TypeNSEC)
}

func (r *Responder) answer(m *message, packet Packet, f family) {
	now, asker := r.link.now(), packet.From.Addr()
	known := map[*offer]bool{}
	for _, rr := range m.answers {
		if o := r.offerOf(rr.Record); o != nil && rr.TTL >= o.TTL/2 { // §7.1
			known[o] = true
		}
	}
	delay := 20*time.Millisecond + rand.N(100*time.Millisecond)
	if m.isTruncated() {
		delay = 400*time.Millisecond + rand.N(100*time.Millisecond)
	}
	if len(m.questions) == 0 {
		r.continueKnownAnswers(known, asker, m.isTruncated(), now+delay)
	}
	isProbe := len(m.authorities) > 0
	for _, q := range m.questions {
		for _, o := range r.answersTo(q.Question) {
			if known[o] {
				continue
			}
			p := plan{due: now + delay, asker: asker, awaitsKnown: m.isTruncated()}
			if o.flush && (isProbe || len(m.questions) == 1 && !m.isTruncated()) {
				p.due = now // §6: nobody else will answer
			}
			recent := now-o.lastSent[f] < time.Duration(o.TTL)*time.Second/4
			switch {
			case packet.OnLink && (packet.Unicast || q.unicast && (recent || isProbe)): // §5.4, §5.5
				if len(r.plans) < maxUnicastPlan {
					r.schedule(delivery{o, f, packet.From}, p)
				}
			case isProbe:
				p.due = max(p.due, o.lastSent[f]+defenceGap)
				r.schedule(delivery{o, f, multicast}, p)
			default:
				p.due = max(p.due, o.lastSent[f]+repeatGap)
				r.schedule(delivery{o, f, multicast}, p)
			}
		}
	}
}

// continueKnownAnswers applies a later packet of asker's list (§7.2).
func (r *Responder) continueKnownAnswers(known map[*offer]bool, asker netip.Addr, more bool, due instant) {
	for d, p := range r.plans {
		switch {
		case !p.awaitsKnown || p.asker != asker:
		case known[d.offer]:
			delete(r.plans, d)
		case more:
			p.due = max(p.due, due)
		}
	}
}

// hearOwnRecord handles another responder's copy of one of our records.
func (r *Responder) hearOwnRecord(o *offer, ttl uint32, f family) {
	d, now := delivery{o, f, multicast}, r.link.now()
	switch p := r.plans[d]; {
	case o.groups == 0:
	case ttl < o.TTL/2: // §6.6: it would expire too soon, so speak up
		r.schedule(d, plan{due: max(now+20*time.Millisecond+rand.N(100*time.Millisecond), o.lastSent[f]+repeatGap)})
	case ttl >= o.TTL && p != nil && p.announcements == 0: // §7.4
		delete(r.plans, d)
		o.lastSent[f] = now
	}
}

// answerLegacy answers a plain resolver as a DNS server would (§6.7).
func (r *Responder) answerLegacy(m *message, packet Packet, socket Socket) {
	var answers []*offer
	d := &draft{
		wire.NewBuilder(wire.HeaderLen, socket.Room(), wire.CompressUnicast),
		wire.Header{ID: m.ID, Flags: wire.FlagResponse | wire.FlagAuthoritative},
	}
	for _, q := range m.questions {
		d.question(q.Question)
		answers = append(answers, r.answersTo(q.Question)...)
	}
	if len(answers) == 0 || !packet.OnLink {
		return
	}
	plain := func(o *offer) record {
		rr := o.Record
		rr.TTL = min(rr.TTL, legacyTTL)
		return record{Record: rr}
	}
	answers = slices.DeleteFunc(answers, func(o *offer) bool { return o.Type == dns.TypeNSEC })
	for _, o := range answers {
		if !d.record(plain(o), &d.header.Answers) {
			d.header.Flags |= wire.FlagTruncated
		}
	}
	for _, o := range r.additionalsFor(answers) {
		if o.Type != dns.TypeNSEC {
			d.record(plain(o), &d.header.Additionals)
		}
	}
	r.link.send(socket, d.finish(), packet.From)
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
		switch target, _ := o.Target(); {
		case o.groups == 0:
		case o.Type == dns.TypePTR:
			add(target, dns.TypeSRV, dns.TypeTXT)
		case o.Type == dns.TypeSRV:
			add(target, dns.TypeA, dns.TypeAAAA)
		case isAddress(o.Type):
			add(o.Name, dns.TypeA, dns.TypeAAAA)
		}
	}
	return all[len(answers):]
}
