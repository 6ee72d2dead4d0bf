package mdns

import (
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A lifetime says when a record is asked for again and when it goes.
type lifetime struct {
	alarm
	received, expires      instant
	lastAsked              offset // by a query that did not list it
	suspected              offset // when another host last asked for the record in vain
	unanswered, sinceDoubt uint8  // such queries since it was heard, and doubted
	jitter                 uint8  // below maxJitter
	heardOn                family
	cause                  reconfirm.Reason // why it will go, unless it is heard again
	carriage               carriage
	unique                 bool
	doubted                bool
	byUnicast              bool // it was last heard so
}

// A carriage says what comes along with a PTR or an SRV.
type carriage uint8

const (
	bare     carriage = iota
	carries           // it has come with the records that it points at
	recalled          // and is wanted again for their sake
)

func (e *cached) leaving() bool { return e.cause > reconfirm.Expired }

const (
	maxJitter = 200 // 2 % (§5.2)
	// minLifetime gives a TTL of 1 s time for a refresh, as a responder
	// repeats a record at most once a second.
	minLifetime = 2 * time.Second
	// maxLifetime keeps what a device leaves behind from staying for years.
	maxLifetime = 3 * time.Hour
	// minRefreshGap keeps a tiny TTL from causing a burst.
	minRefreshGap = 200 * time.Millisecond
	// overdueGap is the time between queries for a record that outstays its TTL.
	overdueGap = time.Second
	// crowded is the number of records from which refreshes are spread out.
	crowded = 1000
)

// Percentages of the TTL at which a wanted record is refreshed. RFC 6762 §5.2
// has 80 to 95. With 20 % loss those four all fail about once in sixty times,
// so there are more at the end, a second or more apart, and once loss has been
// seen at the start too.
var (
	refreshPlan      = []int{80, 85, 90, 93, 94, 95, 96, 97, 98, 99}
	lossyRefreshPlan = append([]int{55, 60, 65, 70, 75}, refreshPlan...)
)

// lastChances replace the refresh plan: the times before expiry at which to ask.
var lastChances = [...][]time.Duration{
	reconfirm.Ignored:       {3 * time.Second, 2 * time.Second, time.Second},
	reconfirm.HalfWithdrawn: {900 * time.Millisecond, 550 * time.Millisecond, 200 * time.Millisecond},
	reconfirm.Withdrawn:     nil,
}

func (e *cached) span() time.Duration {
	return min(max(time.Duration(e.TTL)*time.Second, minLifetime), maxLifetime)
}

// healthy reports whether nothing is held against e and it has at least
// percent of its TTL left.
func (e *cached) healthy(percent int, now instant) bool {
	return !e.leaving() && !e.doubted && e.expires-now > e.span()/100*time.Duration(percent)
}

func (l *Link) renew(e *cached, how receipt, jitter uint8, now instant) {
	if e.unanswered > 1 {
		l.lossyUntil = now + lossMemory
	}
	e.lifetime = lifetime{
		alarm: e.alarm, unique: e.unique, carriage: min(e.carriage, carries), heardOn: e.heardOn | how.family,
		received: now, expires: now + e.span(), jitter: jitter, cause: reconfirm.Expired, byUnicast: how.unicast,
	}
	if set := e.set; set.series != nil && set.members.len() == 1 {
		set.series.reasons &^= forRefresh
	}
	l.plan(e, now)
}

// goodbye gives e its last second. If the device is silent about the other
// address family it may still be there, a service type may be another
// device's too, and an address another service's; in those cases the link is asked.
func (l *Link) goodbye(e *cached, f family, now instant) {
	e.heardOn &^= f
	switch {
	case isAddress(e.Type) && e.set.node.hostsLiveService():
		l.condemn(e, reconfirm.HalfWithdrawn, max(now, e.received+repeatSilence))
	case e.heardOn != 0 || e.Name.Equal(dnssd.LocalTypes):
		l.condemn(e, reconfirm.HalfWithdrawn, now)
	default:
		l.condemn(e, reconfirm.Withdrawn, now)
	}
	if e.Type != dns.TypeSRV {
		return
	}
	// A device that leaves may name its addresses before its last service.
	target, _ := e.Target()
	if host := l.nodes[target.Fold()]; !host.hostsLiveService() {
		for address := range host.answers(dns.TypeANY) {
			if isAddress(address.Type) && address.cause == reconfirm.HalfWithdrawn {
				l.goodbye(address, f, now)
			}
		}
	}
}

func (n *node) hostsLiveService() bool {
	for e := range n.referrers.all() {
		if e.Type == dns.TypeSRV && e.cause < reconfirm.HalfWithdrawn {
			return true
		}
	}
	return false
}

// doubtOlder has set's older records asked for, since a new one without the
// cache-flush bit may replace them or join them.
func (l *Link) doubtOlder(set *rrset, announced bool, now instant) {
	var older []*cached
	for e := range set.members.all() {
		if e.leaving() && !announced {
			return // or a device whose every answer differs would be asked for ever
		}
		if !e.leaving() && now-e.received > flushSpares {
			older = append(older, e)
		}
	}
	wait := lastChances[reconfirm.Ignored][0] + minRefreshGap
	for _, e := range older {
		l.condemn(e, reconfirm.Ignored, now+wait-reconfirm.Ignored.Rule().Wait)
		if isAddress(e.Type) && !e.wanted() {
			l.ask(set, fair.Party{Network: verification, Addr: e.sender.Value()}, false) // or the next client would get half of them
		}
	}
}

// condemn makes e go at the end of a wait, unless it is heard again. A less
// pressing reason does not put that off.
func (l *Link) condemn(e *cached, why reconfirm.Reason, since instant) {
	e.cause, e.expires = max(e.cause, why), min(e.expires, since+why.Rule().Wait)
	l.plan(e, l.now())
}

// plan schedules e's first event after now.
func (l *Link) plan(e *cached, now instant) {
	l.ageing.schedule(e, min(l.nextRefresh(e, now), e.expires))
}

func (l *Link) nextRefresh(e *cached, now instant) instant {
	if e.leaving() {
		for _, before := range lastChances[e.cause] {
			if e.expires-before > now {
				return e.expires - before
			}
		}
		return never
	}
	plan := refreshPlan
	switch {
	case l.stats.Records >= crowded:
		if at := e.earlyRefresh(); at > now {
			return at
		}
	case now < l.lossyUntil:
		plan = lossyRefreshPlan
	}
	for _, percent := range plan {
		share, gap := percent*100, minRefreshGap
		if percent <= 90 {
			share += int(e.jitter)
		} else if percent != 95 {
			gap = time.Second
		}
		if at := e.received + e.span()/10_000*time.Duration(share); at >= now+gap {
			return at
		}
	}
	return never
}

// earlyRefresh returns a time between 50 and 78 % of the TTL, or zero for an
// address that will come with an SRV. The budget cannot carry the questions for
// a crowded link in the last fifth of a TTL. Whole seconds fill the packets.
func (e *cached) earlyRefresh() instant {
	const from, width = 50, 28
	if isAddress(e.Type) && e.set.node.referrers.len() > 0 {
		return 0
	}
	percent := e.span() / 100
	at := e.received + from*percent + width*percent/maxJitter*time.Duration(e.jitter)
	return at.Truncate(time.Second) + time.Second
}

// age refreshes and expires the records that are due.
func (l *Link) age(now instant) {
	for l.ageing.next() <= now {
		e := l.ageing[0]
		switch {
		case now < e.expires:
			// A query that another record of the set just caused serves e too.
			if e.wanted() && (e.leaving() || now-e.set.lastSent > min(e.span()/200, 10*time.Second)) {
				l.refresh(e)
			}
			l.plan(e, now)
		case l.mayGo(e, now):
			l.remove(e)
		default:
			l.refresh(e)
			l.ageing.schedule(e, now+overdueGap)
		}
	}
}

func (l *Link) refresh(e *cached) {
	if e.unanswered == 0 {
		l.enqueue(e.set, forRefresh, fair.Party{Network: upkeep, Addr: e.sender.Value()}, false)
	} else {
		l.enqueue(e.set, forRefresh, fair.Party{Network: upkeepRetry, Addr: e.sender.Value()}, true)
	}
}

// overhear draws conclusions from another host's query.
func (l *Link) overhear(m *message, now instant) {
	if m.isTruncated() || len(m.authorities) > 0 {
		return // its known answers are incomplete, or it is a probe
	}
	known := make(map[wire.Key]bool, len(m.answers))
	for _, r := range m.answers {
		known[r.Key()] = true
	}
	for _, q := range m.questions {
		set := l.nodes[q.Name.Fold()].set(q.Type)
		if set == nil || q.unicast || q.Type == dns.TypeNSEC {
			continue
		}
		for e := range set.members.all() {
			if !known[e.Key()] {
				l.suspect(e, now)
			}
		}
		if l.sharesKnownAnswers(q.Question, m.answers, now) {
			l.takeAsSent(set, now)
		}
	}
}

// suspect is Passive Observation Of Failures (§10.5).
func (l *Link) suspect(e *cached, now instant) {
	// A responder stays silent for a second after sending a record, and a
	// dual-stack querier sends each query twice.
	const apart = 900 * time.Millisecond
	wait := reconfirm.Ignored.Rule().Wait
	suspected := e.instantOf(e.suspected)
	switch {
	case e.leaving() || now-e.received < repeatSilence:
	case now-suspected > wait:
		e.suspected = e.offsetOf(now)
	case now-suspected >= apart:
		// On a lossy link it may be we who missed the answers, so a record
		// that someone is watching is asked for before it goes.
		l.condemn(e, reconfirm.Ignored, max(suspected, now+lastChances[reconfirm.Ignored][0]+time.Second-wait))
	}
}

func (l *Link) sharesKnownAnswers(q wire.Question, theirs []record, now instant) bool {
	for _, r := range theirs {
		if q.Matches(r.Record) {
			if e := l.find(r.Record); e == nil || !e.healthy(50, now) {
				return false
			}
		}
	}
	return true
}
