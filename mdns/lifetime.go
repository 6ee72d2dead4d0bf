package mdns

import (
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// A lifetime says when a record is asked for again and when it goes.
type lifetime struct {
	alarm
	received, expires instant
	// suspected is when another host last asked for the record in vain.
	suspected instant
	// lastChances, if not nil, replaces the refresh plan: the times before
	// expiry at which to ask.
	lastChances *[3]time.Duration
	doubtedAt   uint16 // the set's query count when the doubt began
	jitter      uint8  // hundredths of a percent of the TTL
	refreshes   uint8  // queries since the record was last heard
	heardOn     family
	unique      bool
	leaving     bool
	doubted     bool
	carries     bool // a PTR that came with its SRV
	recalled    bool // wanted again for what comes with it
}

const (
	maxJitter = 200 // 2 % (§5.2)
	// minLifetime gives a TTL of 1 s time for a refresh, as a responder
	// repeats a record at most once a second.
	minLifetime = 2 * time.Second
	// maxLifetime keeps what a device leaves behind from staying for years.
	maxLifetime = 3 * time.Hour
	// minRefreshGap keeps a tiny TTL from causing a burst.
	minRefreshGap = 200 * time.Millisecond
	lossMemory    = time.Hour
	poofWait      = 10 * time.Second // §10.5
)

// Percentages of the TTL at which a wanted record is refreshed. RFC 6762 §5.2
// has 80 to 95. With 20 % loss those four all fail about once in sixty times,
// so there are more at the end, a second or more apart, and once loss has been
// seen at the start too.
var (
	refreshPlan      = []int{80, 85, 90, 93, 94, 95, 96, 97, 98, 99}
	lossyRefreshPlan = append([]int{55, 60, 65, 70, 75}, refreshPlan...)
)

var (
	goodbyeChances = [3]time.Duration{900 * time.Millisecond, 550 * time.Millisecond, 200 * time.Millisecond}
	poofChances    = [3]time.Duration{3 * time.Second, 2 * time.Second, time.Second}
)

func (e *entry) span() time.Duration {
	return min(max(time.Duration(e.TTL)*time.Second, minLifetime), maxLifetime)
}

// healthy reports whether nothing is held against e and it has at least
// percent of its TTL left.
func (e *entry) healthy(percent int, now instant) bool {
	return !e.leaving && !e.doubted && e.expires-now > e.span()/100*time.Duration(percent)
}

func (l *Link) renew(e *entry, f family, jitter uint8, now instant) {
	if e.refreshes > 1 {
		l.lossyUntil = now + lossMemory
	}
	e.lifetime = lifetime{
		alarm: e.alarm, unique: e.unique, carries: e.carries, heardOn: e.heardOn | f,
		received: now, expires: now + e.span(), jitter: jitter,
	}
	l.plan(e, now)
}

// goodbye gives e its last second. If the device is silent about the other
// address family it may still be there, and a service type may be another
// device's too; in those cases the link is asked.
func (l *Link) goodbye(e *entry, f family, now instant) {
	var chances *[3]time.Duration
	if e.heardOn &^= f; e.heardOn != 0 || e.Name.Equal(dnssd.LocalTypes) {
		chances = &goodbyeChances
	}
	l.condemn(e, now+grace, chances)
}

// condemn makes e go at the given time unless it is heard again.
func (l *Link) condemn(e *entry, at instant, chances *[3]time.Duration) {
	e.leaving, e.expires, e.lastChances = true, min(e.expires, at), chances
	l.plan(e, l.now())
}

// plan schedules e's first event after now.
func (l *Link) plan(e *entry, now instant) {
	l.ageing.schedule(e, min(l.nextRefresh(e, now), e.expires))
}

func (l *Link) nextRefresh(e *entry, now instant) instant {
	if e.leaving {
		if e.lastChances != nil {
			for _, before := range e.lastChances {
				if e.expires-before > now {
					return e.expires - before
				}
			}
		}
		return never
	}
	plan := refreshPlan
	if now < l.lossyUntil {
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

// age refreshes and expires the records that are due.
func (l *Link) age(now instant) {
	for l.ageing.next() <= now {
		e := l.ageing[0]
		if now >= e.expires {
			l.remove(e)
			continue
		}
		if e.wanted() {
			// A query that another record of the set just caused serves e too.
			if e.leaving || now-e.set.lastSent > min(e.span()/200, 10*time.Second) {
				l.ask(e.set, upkeep, e.refreshes > 0)
			}
			e.refreshes++
		}
		l.plan(e, now)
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
		for _, e := range set.entries.All() {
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
func (l *Link) suspect(e *entry, now instant) {
	// A responder stays silent for a second after sending a record, and a
	// dual-stack querier sends each query twice.
	const apart = 900 * time.Millisecond
	switch {
	case e.leaving || now-e.received < time.Second:
	case now-e.suspected > poofWait:
		e.suspected = now
	case now-e.suspected >= apart:
		// On a lossy link it may be we who missed the answers, so a record
		// that someone is watching is asked for before it goes.
		l.condemn(e, max(e.suspected+poofWait, now+poofChances[0]+time.Second), &poofChances)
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
