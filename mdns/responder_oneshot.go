package mdns

import (
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	oneShotTTL = 10 // §6.7
	// oneShotWait is how long a plain resolver is likely to listen.
	oneShotWait = 5 * time.Second
	maxOneShots = 256
	// maxOwed is how many queries of one asker may have replies yet to go.
	maxOwed = 32
	// maxQuestions is far more than a real one has.
	maxQuestions = 32
)

// A oneShot is a query from a port other than 5353 (§5.1). Its asker does not
// hear announcements, so it is kept a while for what is yet to be published.
type oneShot struct {
	id        uint16
	questions []question
	family    family
	from      netip.AddrPort
	heard     instant
	withheld  []*offer // until their hosts are published
	listing   *batch   // the services that it has yet to be told of, if any
	ticket    *fair.Ticket[*oneShot]
}

type oneShots struct {
	waiting fair.Queue[*oneShot]
	news    []*offer // published since they were last answered
	sweepAt instant
}

// note leaves the work to the timer, which does it once for all that is
// published together.
func (s *oneShots) note(published ...*offer) {
	if s.waiting.Len() > 0 {
		s.news = append(s.news, published...)
	}
}

// next returns when queries have to be answered again, or forgotten.
func (s *oneShots) next() instant {
	switch {
	case len(s.news) > 0:
		return 0
	case s.waiting.Len() > 0:
		return s.sweepAt
	}
	return never
}

func (r *Responder) hearOneShot(m *message, from netip.AddrPort, f family) {
	r.answerOneShots()
	s := &oneShot{id: m.ID, family: f, from: from, heard: r.link.now()}
	s.questions = slices.Clone(m.questions[:min(len(m.questions), maxQuestions)])
	var answers []*offer
	for _, q := range s.questions {
		isList := q.Type == dns.TypePTR || q.Type == dns.TypeANY
		isCovered := q.Type != dns.TypeANY && slices.ContainsFunc(s.questions, func(other question) bool {
			return other.Type == dns.TypeANY && other.Name.Equal(q.Name)
		})
		if !isCovered && r.queue.batches[oneShotAnswers].Held(s.party(isList)) < maxOwed {
			answers = append(answers, r.answersTo(q.Question)...)
		}
	}
	r.answerOneShot(s, answers)
	if r.options.Wanted == nil {
		return
	}
	waiting := &r.oneShots.waiting
	if waiting.Len() == 0 {
		r.oneShots.sweepAt = s.heard + oneShotWait
	}
	s.ticket = waiting.Push(fair.Party{Addr: from.Addr()}, s)
	if waiting.Len() > maxOneShots {
		waiting.Shed()
	}
	r.wakeAt(r.oneShots.next())
}

// party keeps an asker's lists from holding up its other answers.
func (s *oneShot) party(isList bool) fair.Party {
	if isList {
		return fair.Party{Network: "/lists", Addr: s.from.Addr()}
	}
	return fair.Party{Addr: s.from.Addr()}
}

// answerOneShots tells the waiting queries the news, and forgets the old ones.
func (r *Responder) answerOneShots() {
	all, now := &r.oneShots, r.link.now()
	if all.next() > now {
		return
	}
	news := all.news
	all.news, all.sweepAt = nil, now+oneShotWait
	for _, s := range slices.Collect(all.waiting.All()) {
		if now-s.heard >= oneShotWait {
			all.waiting.Remove(s.ticket)
			continue
		}
		answers := s.withheld
		for _, o := range news {
			if slices.ContainsFunc(s.questions, func(q question) bool { return r.isAnswer(o, q.Question) }) {
				answers = append(answers, o)
			}
		}
		r.answerOneShot(s, answers)
	}
}

func (r *Responder) isAnswer(o *offer, q wire.Question) bool {
	if o.Type == dns.TypeNSEC {
		return q.Name.Equal(o.Name) && slices.Contains(r.answersTo(q), o)
	}
	return q.Matches(o.Record)
}

// answerOneShot queues answers, or withholds them. Each service on a list gets a
// reply of its own, as it would from its device.
func (r *Responder) answerOneShot(s *oneShot, answers []*offer) {
	var services fair.Queue[*offer]
	var rest []*offer
	s.withheld = nil
	slices.SortStableFunc(answers, bySeniority)
	for _, o := range answers {
		switch {
		case o.groups == 0:
		case !r.listsService(o):
			rest = append(rest, o)
		case r.awaitsHost(o):
			s.withheld = append(s.withheld, o)
		default:
			services.Push(r.ownerOf(o), o)
		}
	}
	listed := make([]*offer, services.Len())
	for i := range listed {
		listed[i] = services.Pop()
	}
	r.sortForPacket(rest)
	r.queueOneShot(s, slices.Compact(rest), false)
	r.queueOneShot(s, listed, true)
}

func (r *Responder) queueOneShot(s *oneShot, offers []*offer, isList bool) {
	if len(offers) == 0 {
		return
	}
	if isList && s.listing != nil && len(s.listing.offers) > 0 {
		s.listing.offers = append(s.listing.offers, offers...)
		return
	}
	queue, b := &r.queue.batches[oneShotAnswers], &batch{family: s.family, to: s.from, oneShot: s, offers: offers}
	if isList {
		s.listing = b
	}
	queue.Push(s.party(isList), b)
	if queue.Len() > 2*maxOneShots {
		queue.Shed().offers = nil
	}
	r.wakeAt(r.nextSend())
}

// awaitsHost reports whether o lists a service whose address is about to be
// published. A one-shot asker may not ask again for what a reply lacks.
func (r *Responder) awaitsHost(o *offer) bool {
	host := r.names.claim(r.deviceOf(o))
	return host != nil && host.isProbing()
}

// oneShotPacket answers as a DNS server would (§6.7).
func (r *Responder) oneShotPacket(b *batch, room int) []byte {
	answers := r.takeOneShotAnswers(b)
	if len(answers) == 0 {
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

// takeOneShotAnswers removes from b one service, or else all that it has.
func (r *Responder) takeOneShotAnswers(b *batch) (answers []*offer) {
	if r.link.now()-b.oneShot.heard > 2*oneShotWait {
		b.offers = nil
	}
	for len(b.offers) > 0 {
		o := b.offers[0]
		b.offers = b.offers[1:]
		if o.groups > 0 {
			answers = append(answers, o)
		}
		if r.listsService(o) {
			break
		}
	}
	return answers
}
