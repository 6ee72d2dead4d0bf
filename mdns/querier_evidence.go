package mdns

import (
	"math"
	"time"
)

// A record that someone wants goes only on evidence: queries that really went
// out, did not list it as known, and had time to be answered.

const (
	// responseWait covers the 500 ms after a truncated query (§7.2), and a margin.
	responseWait = 750 * time.Millisecond
	// repeatSilence is how long a responder will not repeat a record (§6).
	repeatSilence = time.Second
	lossMemory    = time.Hour
)

// An offset is a time in milliseconds after a record was last heard. Zero is "not since".
type offset uint32

func (e *cached) offsetOf(at instant) offset {
	return offset(min(max((at-e.received)/time.Millisecond, 1), math.MaxUint32))
}

func (e *cached) instantOf(o offset) instant {
	if o == 0 {
		return 0
	}
	return e.received + time.Duration(o)*time.Millisecond
}

// noteAsked counts a query that did not list e, when its last packet goes out.
func (e *cached) noteAsked(now instant) {
	justSent := !e.leaving() && now-e.received < repeatSilence
	if justSent || now-e.instantOf(e.lastAsked) < minRefreshGap/2 {
		return
	}
	e.lastAsked = e.offsetOf(now)
	e.unanswered = min(e.unanswered, math.MaxUint8-1) + 1
	e.sinceDoubt = min(e.sinceDoubt, math.MaxUint8-1) + 1
}

// failed returns how many of the latest queries have had time to be answered.
func (e *cached) failed(queries uint8, now instant) int {
	if queries > 0 && now < e.instantOf(e.lastAsked)+responseWait {
		return int(queries) - 1
	}
	return int(queries)
}

// mayGo reports whether e, whose time is up, can be removed. An idle link has sent
// enough queries by then, so the rule only holds a busy one back.
func (l *Link) mayGo(e *cached, now instant) bool {
	fitting := max(2, int(e.span()/(8*time.Second))) // a short TTL leaves room for few
	return !e.wanted() || e.failed(e.unanswered, now) >= min(e.cause.Rule().Needs(now < l.lossyUntil), fitting)
}
