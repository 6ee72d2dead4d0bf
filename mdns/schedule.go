package mdns

import (
	"net/netip"
	"time"

	"github.com/miekg/dns"
)

// Intervals of a continuous query (§5.2).
const (
	// packWait lets questions that arise together share a packet. It stands in
	// for the RFC's 20 to 120 ms, because a client is waiting.
	packWait      = 3 * time.Millisecond
	firstInterval = time.Second
	maxInterval   = time.Hour
	// resumeInterval restarts the query for a record that has lapsed. It was
	// asked for several times just before.
	resumeInterval = 4 * time.Second
	// staleAfter is when an unanswered query says little about the present.
	staleAfter = 5 * time.Second
)

// Askers that are no client. Multicast addresses cannot be mistaken for one.
var (
	upkeep       = netip.AddrFrom4([4]byte{224, 0, 0, 1})
	verification = netip.AddrFrom4([4]byte{224, 0, 0, 2})
)

// A series is the state of the queries for one question.
type series struct {
	alarm
	asker               netip.Addr
	interval            time.Duration // from the next query to the one after
	firstSent, lastSent instant
	askers, keepers     int32 // watches that discover, and that at least maintain
	sent                uint16

	queued    bool // in the outbox
	due       bool // the series waits for that query to go out
	once      bool // someone else than the series wants it too
	alone     bool // it would like a packet of its own
	sentAlone bool
	inTrain   bool // its known answers are still going out
}

func (l *Link) beginSeries(set *rrset) {
	now := l.now()
	set.interval, set.firstSent = firstInterval, 0
	switch {
	case set.complete(now):
		l.repeating.cancel(set)
	case now-set.lastSent < firstInterval:
		set.firstSent = set.lastSent
		l.scheduleNext(set, set.lastSent)
	default:
		l.repeating.cancel(set)
		l.askInSeries(set)
	}
}

func (l *Link) endSeries(set *rrset) {
	l.repeating.cancel(set)
	set.due, set.firstSent = false, 0
}

// resumeSeries asks again for a question whose series had ended with a unique
// answer, when that answer is gone.
func (l *Link) resumeSeries(set *rrset) {
	if set.askers > 0 && set.entries.Len() == 0 && set.place == 0 && !set.due {
		set.interval = resumeInterval
		l.scheduleNext(set, l.now())
	}
}

func (l *Link) scheduleNext(set *rrset, after instant) {
	l.repeating.schedule(set, after+set.interval)
	growth := time.Duration(2)
	if set.isOtherFamily() {
		growth = 16 // the host has answered, and would have added these addresses (§6.2)
	}
	set.interval = min(growth*set.interval, maxInterval)
}

// complete reports whether a unique, fresh answer makes asking pointless.
func (set *rrset) complete(now instant) bool {
	for _, e := range set.entries.All() {
		if !e.unique || !e.healthy(20, now) {
			return false
		}
	}
	return set.entries.Len() > 0
}

// repeat queues the questions whose next query is due.
func (l *Link) repeat(now instant) {
	for l.repeating.next() <= now {
		set := l.repeating[0]
		switch l.repeating.cancel(set); {
		case set.complete(now): // refresh takes over
		case set.denied():
			l.scheduleNext(set, now)
		default:
			l.askInSeries(set)
		}
	}
}

func (l *Link) askInSeries(set *rrset) {
	set.due = true
	l.enqueue(set, set.asker, set.firstSent != 0 && !set.isOtherFamily())
}

// isOtherFamily reports whether set asks for an address of a host that has
// given one. Such a host is not picky; it has no more to say.
func (set *rrset) isOtherFamily() bool {
	return isAddress(set.rrtype) && (set.node.has(dns.TypeA) || set.node.has(dns.TypeAAAA))
}

// ask queues one query outside the series.
func (l *Link) ask(set *rrset, asker netip.Addr, retry bool) {
	set.once = true
	l.enqueue(set, asker, retry)
	l.prune(set)
}

func (l *Link) enqueue(set *rrset, asker netip.Addr, retry bool) {
	if len(l.sockets) == 0 {
		return // every series begins anew when there are some
	}
	if l.outbox.isEmpty() {
		l.outbox.readyAt = l.now() + packWait
	}
	// Some responders ignore a query with several questions, so every other
	// retry travels alone.
	set.alone = set.alone || retry && !set.sentAlone
	l.outbox.add(set, asker)
	switch host := set.node; {
	case isAddress(set.rrtype) && (retry || !host.has(dns.TypeA) && !host.has(dns.TypeAAAA)):
		l.askCarriers(host, dns.TypeSRV, asker, retry)
	case retry && (set.rrtype == dns.TypeSRV || set.rrtype == dns.TypeTXT):
		l.askCarriers(set.node, dns.TypePTR, asker, retry)
	}
}

// askCarriers asks for the records that point at n. Some devices send an
// address only along with an SRV, or an SRV only along with a PTR.
func (l *Link) askCarriers(n *node, rrtype uint16, asker netip.Addr, retry bool) {
	const most = 4 // one may be of a service that has stopped
	now, asked := l.now(), 0
	for e := range n.referrers.All() {
		// An SRV that has only just come without an address shows that this is
		// not such a device, or that the address was lost; a retry will tell.
		if e.Type != rrtype || e.leaving || e.Type == dns.TypePTR && !e.carries || !retry && now-e.received < time.Second {
			continue
		}
		if e.recalled = true; now-e.set.lastSent >= minRefreshGap {
			l.ask(e.set, asker, retry)
		}
		if asked++; asked == most {
			return
		}
	}
}

// markSent notes that set's question is going out.
func (l *Link) markSent(set *rrset, alone bool, now instant) {
	set.lastSent, set.sentAlone = now, alone
	l.cues.noteQuestion(set.node.name, now)
	if set.due {
		l.scheduleNext(set, now)
	}
	set.due, set.once, set.alone = false, false, false
	if set.firstSent == 0 && set.askers > 0 {
		set.firstSent = now
		set.signal()
	}
}

// takeAsSent lets another host's query stand for our next one, if that is
// nearly due (§7.3).
func (l *Link) takeAsSent(set *rrset, now instant) {
	if set.place != 0 && set.interval > 4*firstInterval && set.at-now < set.interval/4 {
		l.scheduleNext(set, now)
	}
}

func isAddress(rrtype uint16) bool { return rrtype == dns.TypeA || rrtype == dns.TypeAAAA }
