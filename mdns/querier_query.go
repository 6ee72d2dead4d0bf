package mdns

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// A listing is what a query says about the cached answers to its question (§7.1).
type listing struct {
	known   []record
	size    int       // the most space that known can take
	omitted []*cached // those that a responder should repeat
}

// A train is a query whose known answers take several packets (§7.2).
// Responders answer only in the pause after one, so trains go one at a time.
type train struct {
	set     *rrset
	opening bool     // it is the first query of its series
	rest    *listing // nil until its first packet
	began   instant
}

// trainGap lets responders answer one train before the next delays them again.
const trainGap = 600 * time.Millisecond

// nextQuery packs waiting questions into one packet, or returns nil if all
// became trains. spare says whether the budget would allow another.
func (l *Link) nextQuery(spare bool, now instant) []byte {
	room := l.packetRoom()
	d := newDraft(0, room)
	var sets []*rrset
	var known []record
	for set := l.nextQuestion(now); set != nil; set = l.nextQuestion(now) {
		list := l.listing(set, set.awaitsFirstQuery(), now)
		if !list.fits(set.question(), room) || l.outbox.awaitsResponse(set, now) {
			l.outbox.trains = append(l.outbox.trains, &train{set: set, opening: set.awaitsFirstQuery()})
			set.series.inTrain = true
			l.markSent(set, now)
			l.outbox.pop()
			continue
		}
		alone := set.packing == needsAlone || set.packing == wantsAlone && (spare || l.owesOwnPacket(set, now))
		if len(sets) > 0 && alone {
			break
		}
		if len(sets) > 0 {
			d.Limit -= list.size
		}
		if !l.addQuestion(d, set, now) {
			break
		}
		if len(sets) == 0 {
			d.Limit -= list.size
		}
		l.outbox.pop()
		sets, known = append(sets, set), append(known, list.known...)
		l.markSent(set, now)
		l.questionWent(set, now)
		l.queryWent(set, list.omitted, now, now)
		if alone {
			l.outbox.lastAlone = now
			break
		}
	}
	if len(sets) == 0 {
		return nil
	}
	if len(sets) == 1 {
		sets[0].packing = wentAlone
	}
	d.Limit = room
	d.knownAnswers(known)
	for _, set := range sets {
		l.prune(set)
	}
	return d.finish()
}

// owesOwnPacket reports whether set's question goes alone although the budget
// is short, because a picky device is about to be taken for dead.
func (l *Link) owesOwnPacket(set *rrset, now instant) bool {
	return now-l.outbox.lastAlone >= 2*time.Second && set.keepsFailing()
}

func (l *Link) continueTrain(now instant) []byte {
	o := &l.outbox
	t, d := o.trains[0], newDraft(0, l.packetRoom())
	if t.rest == nil {
		list := l.listing(t.set, t.opening, now)
		t.rest, t.began = &list, now
		l.addQuestion(d, t.set, now)
		l.questionWent(t.set, now)
	}
	t.rest.known = d.knownAnswers(t.rest.known)
	if len(t.rest.known) == 0 {
		o.trains[0] = nil
		o.trains, o.lastTrain, o.trainsResume = o.trains[1:], t.set, now+trainGap
		t.set.series.inTrain = false
		t.set.packing = wentAlone
		l.queryWent(t.set, t.rest.omitted, t.began, now)
		l.prune(t.set)
	}
	return d.finish()
}

func (l *Link) questionWent(set *rrset, now instant) {
	set.lastSent = now
	if l.responder != nil {
		l.responder.answerOwnQuery(set.question())
	}
}

// queryWent notes the last packet of a query.
func (l *Link) queryWent(set *rrset, omitted []*cached, began, now instant) {
	set.sent++
	l.cues.noteQuestion(set.node.name, now)
	for _, e := range omitted {
		if e.received <= began {
			e.noteAsked(now)
		}
	}
}

// knownAnswers adds as many as fit and returns the others.
func (d *draft) knownAnswers(known []record) []record {
	for i, r := range known {
		if !d.record(r, &d.header.Answers) {
			if d.isEmpty() {
				continue
			}
			d.header.Flags |= wire.FlagTruncated
			return known[i:]
		}
	}
	return nil
}

// question spells the name as its owner did, since some responders compare
// case. If that is unknown, the client's case and lower case take turns.
func (set *rrset) question() wire.Question {
	q := wire.Question{Name: set.node.name, Type: set.rrtype}
	if !set.node.announced && set.sent%2 == 1 {
		return q.Fold()
	}
	return q
}

func (list *listing) add(r record) { list.known, list.size = append(list.known, r), list.size+r.Len() }

// fits reports whether q and the list make one packet.
func (list *listing) fits(q wire.Question, room int) bool {
	const questionLen, leastRecordLen = 4, 12
	switch {
	case len(list.known) == 0, wire.HeaderLen+q.Name.Len()+questionLen+list.size <= room:
		return true
	case len(list.known)*leastRecordLen > room:
		return false
	}
	d := newDraft(0, room)
	return d.question(q) && len(d.knownAnswers(list.known)) == 0
}

// listing sorts set's answers. opening says that a series begins with this query.
func (l *Link) listing(set *rrset, opening bool, now instant) (list listing) {
	// When a browse lacks this many services, a response to a bare question
	// brings them sooner than a train and a question for each.
	const manyLacking = 64
	listed := make([]*cached, 0, set.members.len())
	room, lacking := l.packetRoom(), 0
	for e := range set.node.answers(set.rrtype) {
		switch {
		case !e.maySuppress(now) || wire.HeaderLen+e.Len() > room:
			list.omitted = append(list.omitted, e)
		case l.lacksService(e, opening):
			list.omitted = append(list.omitted, e)
			lacking++
		default:
			listed = append(listed, e)
		}
	}
	if opening && lacking >= manyLacking {
		list.omitted, listed = append(list.omitted, listed...), nil
	}
	if l.responder != nil {
		for _, r := range l.responder.knownToUs(set.question()) {
			list.add(r)
		}
	}
	list.known = slices.Grow(list.known, len(listed))
	for _, e := range listed {
		r := e.Record
		r.TTL = min(r.TTL, uint32((e.expires-now)/time.Second))
		list.add(record{Record: r})
	}
	return list
}

// maySuppress reports whether responders need not repeat e. An SRV is never
// suppressed: it may be what brings the address.
func (e *cached) maySuppress(now instant) bool {
	return !e.unique && e.carriage != recalled && e.Type != dns.TypeSRV && e.healthy(50, now)
}

// lacksService reports whether e is a PTR that has outlived the SRV or address
// which its repetition would bring, and which someone wants or is about to.
func (l *Link) lacksService(e *cached, opening bool) bool {
	if e.Type != dns.TypePTR {
		return false
	}
	target, _ := e.Target()
	instance := l.nodes[target.Fold()]
	for srv := range instance.answers(dns.TypeSRV) {
		name, _ := srv.Target()
		host := l.nodes[name.Fold()]
		return !host.hasAddress() && host.wants(dns.TypeA)
	}
	return opening && e.carriage == carries || instance.wants(dns.TypeSRV)
}

// packetRoom returns the size of a packet that no socket has to fragment.
func (l *Link) packetRoom() int {
	room := maxPacketLen
	for _, socket := range l.sockets {
		room = min(room, socket.Room())
	}
	return room
}
