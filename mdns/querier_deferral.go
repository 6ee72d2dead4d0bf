package mdns

import (
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
)

// A deferral is a query that waits for a second to pass since the last (§5.2).
type deferral struct {
	alarm
	set   *rrset
	asker fair.Party
	after instant // the set's lastSent when the demand came
}

type deferrals struct {
	agenda[*deferral]
	bySet map[*rrset]*deferral
}

// Demand has the question asked afresh in asker's turn, however far the
// continuous query has backed off: now, or a second after it last went out. It
// returns when the query is due. That is zero if none is needed, because the
// cache has a unique answer or a denial, or if the watch does not discover.
func (w *Watch) Demand(asker netip.Addr) time.Time {
	l, set := w.link, w.set
	l.mu.Lock()
	defer l.rescheduleAndUnlock()
	now := l.now()
	if w.effort != Discover || len(l.sockets) == 0 || !set.open(now) {
		return time.Time{}
	}
	at, party := set.lastSent+firstInterval, fair.OfAsker(asker)
	switch {
	case set.isQueued():
		l.outbox.add(set, party) // it may be waiting behind another's flood
	case at <= now:
		l.askOnDemand(set, party, now)
	default:
		l.deferrals.postpone(set, party, at)
		return l.epoch.Add(at + packWait)
	}
	return l.epoch.Add(max(now, l.outbox.readyAt))
}

// open reports whether a query could add to what is known.
func (set *rrset) open(now instant) bool { return !set.complete(now) && !set.denied() }

func (d *deferrals) postpone(set *rrset, asker fair.Party, at instant) {
	waiting := d.bySet[set]
	if waiting == nil {
		if d.bySet == nil {
			d.bySet = map[*rrset]*deferral{}
		}
		waiting = &deferral{set: set, asker: asker}
		d.bySet[set] = waiting
	}
	waiting.after = set.lastSent
	d.schedule(waiting, at)
}

// endDeferrals queues the postponed queries that no other has made needless.
func (l *Link) endDeferrals(now instant) {
	for l.deferrals.next() <= now {
		d := l.deferrals.agenda[0]
		l.deferrals.cancel(d)
		delete(l.deferrals.bySet, d.set)
		set := d.set
		unmet := set.lastSent == d.after && !set.isQueued()
		if set.isSought() && unmet && set.open(now) {
			l.askOnDemand(set, d.asker, now)
		}
	}
}

func (l *Link) askOnDemand(set *rrset, asker fair.Party, now instant) {
	// A query of the series that would follow within the second goes now instead.
	if set.isScheduled() && set.series.at < now+packWait+firstInterval {
		l.repeating.cancel(set.series)
		set.series.reasons |= forSeries
	}
	// The proxy asks for itself only about what it is about to give up on.
	if !asker.Addr.IsValid() && set.rrtype == dns.TypePTR && set.packing == wentTogether {
		set.packing = needsAlone
	}
	l.enqueue(set, forDemand, asker, set.members.len() == 0 && !set.isOtherFamily())
}
