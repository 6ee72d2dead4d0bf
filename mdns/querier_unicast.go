package mdns

import (
	"slices"
	"time"
)

// Some devices answer only by unicast, so some questions ask for that (§5.4). Most
// do not, the first included: another responder on this host may get the port's
// unicast packets (§15.1), and a firewall may drop them.

// unicastWait is how long after such a question its answers are accepted (§6).
const unicastWait = 2 * time.Second

// asksForUnicast picks one query in three, or two where an answer has come that
// way. Three, because a question's case and packing take turns in twos.
func (set *rrset) asksForUnicast() bool {
	switch set.sent % 3 {
	case 0:
		return set.isHeardByUnicast()
	case 1:
		return true
	}
	return false
}

// isHeardByUnicast reports whether set's answers, or what points at them, last came so.
func (set *rrset) isHeardByUnicast() bool {
	for e := range set.node.answers(set.rrtype) {
		if e.byUnicast {
			return true
		}
	}
	for e := range set.node.referrers.all() {
		if e.byUnicast {
			return true
		}
	}
	return false
}

// addQuestion reports whether set's question fitted into d.
func (l *Link) addQuestion(d *draft, set *rrset, now instant) bool {
	q := question{l.outsiders.spoken(set.question()), set.asksForUnicast()}
	if !d.ask(q) {
		return false
	}
	if !q.Name.Equal(set.node.name) {
		d.ask(question{set.question(), q.unicast}) // if there is room: the name may have a quiet owner
	}
	if q.unicast {
		l.cues.add(cue{name: set.node.name.Fold(), unicast: true}, unicastWait, now)
	}
	return true
}

// isUnaskedUnicast reports whether m is a unicast response that neither answers a
// question which asked for one, nor continues a response that did.
func (l *Link) isUnaskedUnicast(m *message, packet Packet, now instant) bool {
	if !m.isResponse() || !packet.Unicast {
		return false
	}
	isAsked := func(r record) bool {
		return now < l.cues.until[cue{name: l.outsiders.cachedName(r.Name).Fold(), unicast: true}]
	}
	continuation := cue{sender: packet.From.Addr(), unicast: true}
	if slices.ContainsFunc(m.answers, isAsked) {
		l.cues.add(continuation, continuationWait, now)
		return false
	}
	return now >= l.cues.until[continuation]
}
