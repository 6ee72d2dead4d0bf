package mdns

import (
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// A train is the rest of a known-answer list that takes several packets (§7.2).
type train struct {
	set   *rrset
	known []record
}

// nextQuery packs waiting questions into one packet. spare says whether the
// budget would allow another.
func (l *Link) nextQuery(spare bool, now instant) []byte {
	room := l.packetRoom()
	d := newDraft(0, room)
	var sets []*rrset
	var known []record
	for set := l.nextQuestion(now); set != nil; set = l.nextQuestion(now) {
		answers, size := l.knownAnswers(set, room, now)
		alone := set.alone && spare
		if len(sets) > 0 {
			if d.Limit -= size; alone || !d.question(set.question()) {
				break
			}
		} else {
			d.question(set.question())
			d.Limit -= size
		}
		l.outbox.pop()
		sets, known = append(sets, set), append(known, answers...)
		l.markSent(set, false, now)
		if l.responder != nil {
			l.responder.answerOwnQuery(set.question())
		}
		if alone {
			break
		}
	}
	sets[0].sentAlone = len(sets) == 1
	d.Limit = room
	// Only a first question can bring more known answers than fit.
	if rest := d.knownAnswers(known); len(rest) > 0 {
		sets[0].inTrain = true
		l.outbox.trains = append(l.outbox.trains, &train{sets[0], rest})
		return d.finish()
	}
	for _, set := range sets {
		set.sent++
		l.prune(set)
	}
	return d.finish()
}

func (l *Link) continueTrain() []byte {
	t := l.outbox.trains[0]
	d := newDraft(0, l.packetRoom())
	if t.known = d.knownAnswers(t.known); len(t.known) == 0 {
		t.set.inTrain = false
		t.set.sent++
		l.outbox.trains = l.outbox.trains[1:]
	}
	return d.finish()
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

// knownAnswers returns what responders need not repeat (§7.1), and the most
// space that it can take.
func (l *Link) knownAnswers(set *rrset, room int, now instant) (known []record, size int) {
	if l.responder != nil {
		known = l.responder.knownToUs(set.question())
	}
	for _, r := range known {
		size += r.Len()
	}
	for e := range set.node.answers(set.rrtype) {
		// An SRV is never suppressed: it may be what brings the address.
		if e.unique || e.recalled || e.Type == dns.TypeSRV || !e.healthy(50, now) || wire.HeaderLen+e.Len() > room {
			continue
		}
		r := e.Record
		r.TTL = min(r.TTL, uint32((e.expires-now)/time.Second))
		known, size = append(known, record{Record: r}), size+r.Len()
	}
	return known, size
}

// packetRoom returns the size of a packet that no socket has to fragment.
func (l *Link) packetRoom() int {
	room := maxPacketLen
	for _, socket := range l.sockets {
		room = min(room, socket.Room())
	}
	return room
}
