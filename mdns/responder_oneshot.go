package mdns

import (
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

const (
	oneShotTTL = 10 // §6.7
	// oneShotWait is how long a plain resolver is likely to listen.
	oneShotWait = 5 * time.Second
	maxOneShots = 256
)

// A oneShot is a query from a port other than 5353 (§5.1). Its asker does not
// hear announcements, so it is kept a while for what is yet to be published.
type oneShot struct {
	id        uint16
	questions []question
	family    family
	from      netip.AddrPort
	heard     instant
	answered  map[*offer]bool
	behind    bool // something has been published since it was answered
}

func (r *Responder) hearOneShot(m *message, from netip.AddrPort, f family) {
	s := &oneShot{id: m.ID, questions: m.questions, family: f, from: from, heard: r.link.now(), answered: map[*offer]bool{}}
	r.answerOneShot(s)
	if r.options.Wanted == nil {
		return
	}
	r.forgetOneShots()
	if len(r.oneShots) == maxOneShots {
		r.oneShots = slices.Delete(r.oneShots, 0, 1)
	}
	r.oneShots = append(r.oneShots, s)
	r.wakeAt(s.heard + oneShotWait)
}

func (r *Responder) forgetOneShots() {
	now := r.link.now()
	r.oneShots = slices.DeleteFunc(r.oneShots, func(s *oneShot) bool { return now-s.heard >= oneShotWait })
}

// answerOneShotsSoon leaves the work to the timer, which does it once for all
// that is published together.
func (r *Responder) answerOneShotsSoon() {
	for _, s := range r.oneShots {
		s.behind = true
		r.wakeAt(r.link.now())
	}
}

// nextOneShotAnswer returns when a query has to be answered again, or forgotten.
func (r *Responder) nextOneShotAnswer() instant {
	next := never
	for _, s := range r.oneShots {
		if s.behind {
			return 0
		}
		next = min(next, s.heard+oneShotWait)
	}
	return next
}

func (r *Responder) answerOneShots() {
	r.forgetOneShots()
	for _, s := range r.oneShots {
		if s.behind {
			r.answerOneShot(s)
		}
	}
}

// answerOneShot queues what s has not been told. Each service on a list gets a
// reply of its own, as it would from its device.
func (r *Responder) answerOneShot(s *oneShot) {
	s.behind = false
	rest := &batch{family: s.family, to: s.from, oneShot: s}
	for _, q := range s.questions {
		for _, o := range r.answersTo(q.Question) {
			if s.answered[o] || r.awaitsHost(o) || len(r.queue.urgent)+len(r.queue.bulk) >= maxBatches {
				continue
			}
			s.answered[o] = true
			if o.flush || r.subjectOf(o).IsRoot() {
				rest.offers = append(rest.offers, o)
			} else {
				r.queue.bulk = append(r.queue.bulk, &batch{family: s.family, to: s.from, oneShot: s, offers: []*offer{o}})
			}
		}
	}
	if len(rest.offers) > 0 {
		r.sortForPacket(rest.offers)
		r.queue.urgent = append(r.queue.urgent, rest)
	}
	r.wakeAt(r.nextSend())
}

// awaitsHost reports whether o lists a service whose address is about to be
// published. A one-shot asker may not ask again for what a reply lacks.
func (r *Responder) awaitsHost(o *offer) bool {
	host := r.names.claim(r.deviceOf(o))
	return !o.flush && host != nil && host.isProbing()
}

// oneShotPacket answers as a DNS server would (§6.7).
func (r *Responder) oneShotPacket(b *batch, room int) []byte {
	answers := slices.DeleteFunc(b.offers, func(o *offer) bool { return o.groups == 0 })
	b.offers = nil
	if len(answers) == 0 || r.link.now()-b.oneShot.heard > 2*oneShotWait {
		return nil
	}
	d := &draft{
		wire.NewBuilder(wire.HeaderLen, room, wire.CompressUnicast),
		wire.Header{ID: b.oneShot.id, Flags: wire.FlagResponse | wire.FlagAuthoritative},
	}
	for _, q := range b.oneShot.questions {
		d.question(q.Question)
	}
	plain := func(o *offer) record {
		rr := o.Record
		rr.TTL = min(rr.TTL, oneShotTTL)
		return record{Record: rr}
	}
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
	return d.finish()
}
