package mdns

import (
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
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

// The link's own reasons to ask each count as a network of askers.
const (
	upkeep       = "/upkeep"
	verification = "/verification"
	// Repeated refreshes do not wait behind the first ones of other records.
	upkeepRetry = "/retry"
)

// A series is the state of one question while queries for it are planned or waiting.
type series struct {
	alarm
	set      *rrset
	interval time.Duration // from the next query to the one after
	reasons  reasons
	inTrain  bool
	tickets  []*fair.Ticket[*rrset] // in the outbox
}

// reasons say why a question waits to be sent. One query meets them all.
type reasons uint8

const (
	forSeries  reasons = 1 << iota // the continuous query goes on when it is sent
	forRefresh                     // void once the answers are heard
	forRequest                     // a doubt, or another question, wants one query
	forDemand                      // a client does; void once nobody watches
)

// packing is whether a question shares its packet. Some responders ignore a
// query with several questions, so every other retry travels alone.
type packing uint8

const (
	wentTogether packing = iota
	wantsAlone
	needsAlone // however short the budget is
	wentAlone
)

// active returns set's series, which lasts until [Link.prune] finds it idle.
func (set *rrset) active() *series {
	if set.series == nil {
		set.series = &series{set: set}
	}
	return set.series
}

func (set *rrset) isScheduled() bool       { return set.series != nil && set.series.place != 0 }
func (set *rrset) waitsFor(r reasons) bool { return set.series != nil && set.series.reasons&r != 0 }
func (set *rrset) isQueued() bool          { return set.waitsFor(forSeries | forRequest | forDemand) }
func (set *rrset) awaitsFirstQuery() bool  { return set.isSought() && set.firstSent == 0 }

func (l *Link) beginSeries(set *rrset) {
	now := l.now()
	l.endSeries(set)
	switch {
	case set.complete(now):
		l.prune(set)
	case now-set.lastSent < firstInterval:
		set.active().interval, set.firstSent = firstInterval, set.lastSent
		l.scheduleNext(set, set.lastSent)
	default:
		set.active().interval = firstInterval
		l.askInSeries(set)
	}
}

func (l *Link) endSeries(set *rrset) {
	set.firstSent = 0
	if s := set.series; s != nil {
		l.repeating.cancel(s)
		s.reasons &^= forSeries | forDemand
		if s.reasons == 0 {
			l.outbox.remove(set)
		}
	}
}

// resumeSeries asks again for a question whose series had ended with a unique
// answer, when that answer is gone.
func (l *Link) resumeSeries(set *rrset) {
	hasEnded := !set.isScheduled() && !set.waitsFor(forSeries)
	if set.isSought() && set.members.len() == 0 && hasEnded {
		set.active().interval = resumeInterval
		l.scheduleNext(set, l.now())
	}
}

func (l *Link) scheduleNext(set *rrset, after instant) {
	s := set.series
	l.repeating.schedule(s, after+s.interval)
	growth := time.Duration(2)
	if set.isOtherFamily() {
		growth = 16 // the host has answered, and would have added these addresses (§6.2)
	}
	s.interval = min(growth*s.interval, maxInterval)
}

// complete reports whether a unique, fresh answer makes asking pointless.
func (set *rrset) complete(now instant) bool {
	for e := range set.members.all() {
		if !e.unique || !e.healthy(20, now) {
			return false
		}
	}
	return set.members.len() > 0
}

// repeat queues the questions whose next query is due.
func (l *Link) repeat(now instant) {
	for l.repeating.next() <= now {
		set := l.repeating[0].set
		l.repeating.cancel(set.series)
		switch {
		case set.complete(now): // refresh takes over
			l.prune(set)
		case set.denied():
			l.scheduleNext(set, now)
		default:
			l.askInSeries(set)
		}
	}
}

func (l *Link) askInSeries(set *rrset) {
	l.enqueue(set, forSeries, set.party(), set.firstSent != 0 && !set.isOtherFamily())
}

// isOtherFamily reports whether set asks for an address of a host that has
// given one. Such a host is not picky; it has no more to say.
func (set *rrset) isOtherFamily() bool {
	return isAddress(set.rrtype) && set.node.hasAddress()
}

// ask queues one query outside the series.
func (l *Link) ask(set *rrset, asker fair.Party, retry bool) {
	l.enqueue(set, forRequest, asker, retry)
	l.prune(set)
}

func (l *Link) enqueue(set *rrset, reason reasons, asker fair.Party, retry bool) {
	if len(l.sockets) == 0 {
		return // every series begins anew when there are some
	}
	if now := l.now(); l.outbox.head() == nil && !l.outbox.hasTrainReady(now) {
		l.outbox.readyAt = now + packWait
	}
	set.active().reasons |= reason
	if retry && set.packing == wentTogether {
		set.packing = wantsAlone
	}
	l.outbox.add(set, asker)
	switch {
	case isAddress(set.rrtype) && (retry || !set.node.hasAddress()):
		l.askCarriers(set, dns.TypeSRV, asker, retry)
	case retry && (set.rrtype == dns.TypeSRV || set.rrtype == dns.TypeTXT):
		l.askCarriers(set, dns.TypePTR, asker, retry)
	}
}

// askCarriers asks for the records that point at set's name. Some devices send
// an address only along with an SRV, or an SRV only along with a PTR.
func (l *Link) askCarriers(set *rrset, rrtype uint16, asker fair.Party, retry bool) {
	const most = 4 // one may be of a service that has stopped
	now, asked := l.now(), 0
	for e := range set.node.referrers.all() {
		// An SRV that has only just come without an address shows that this is
		// not such a device, or that the address was lost; a retry will tell.
		tooSoon := !retry && now-e.received < time.Second
		if e.Type != rrtype || tooSoon || !e.mayBring(set) {
			continue
		}
		e.carriage = recalled
		if now-e.set.lastSent >= minRefreshGap {
			l.ask(e.set, asker, retry)
		}
		asked++
		if asked == most {
			return
		}
	}
}

// mayBring reports whether asking for e is worth the chance of set's answers.
func (e *cached) mayBring(set *rrset) bool {
	const longList = 200 // it costs a train of several packets
	switch {
	case e.leaving():
		return false
	case e.Type != dns.TypePTR:
		return true
	}
	return e.carriage != bare && (e.set.members.len() < longList || set.keepsFailing())
}

// keepsFailing reports whether an answer has been asked for in vain more often
// than loss is likely to explain.
func (set *rrset) keepsFailing() bool {
	const often = 3
	for e := range set.members.all() {
		if e.unanswered >= often {
			return true
		}
	}
	return false
}

// markSent notes that every reason to send set's question is being met.
func (l *Link) markSent(set *rrset, now instant) {
	set.lastSent, set.packing = now, wentTogether
	if set.waitsFor(forSeries) {
		l.scheduleNext(set, now)
	}
	set.series.reasons = 0
	if set.awaitsFirstQuery() {
		set.firstSent = now
		set.signal()
	}
}

// takeAsSent lets another host's query stand for our next one, if that is
// nearly due (§7.3).
func (l *Link) takeAsSent(set *rrset, now instant) {
	if s := set.series; set.isScheduled() && s.interval > 4*firstInterval && s.at-now < s.interval/4 {
		l.scheduleNext(set, now)
	}
}

func isAddress(rrtype uint16) bool { return rrtype == dns.TypeA || rrtype == dns.TypeAAAA }

// party returns whose turn the series uses. What is followed for a whole
// network counts against the device that led to it.
func (set *rrset) party() fair.Party {
	asker := set.asker.Value()
	if !asker.Addr.IsValid() {
		asker.Addr = set.device()
	}
	return asker
}

// device returns who has sent a record that points at set's name, if anyone.
func (set *rrset) device() netip.Addr {
	for e := range set.node.referrers.all() {
		return e.sender.Value()
	}
	return netip.Addr{}
}
