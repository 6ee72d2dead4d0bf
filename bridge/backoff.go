package bridge

import (
	"hash/maphash"
	"maps"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/fair"
)

const (
	firstBackOff = time.Second
	maxBackOff   = time.Minute
	// quietFor without a question makes an asker new again.
	quietFor = 30 * time.Second
	// earlyBy lets through a browser whose intervals double as ours do.
	earlyBy = 250 * time.Millisecond
	// pollerShards spreads the questions over that many locks.
	pollerShards = 32
)

var shardSeed = maphash.MakeSeed()

func (b *Bridge) pollersOf(d *demand) *pollers {
	return &b.pollers[maphash.Comparable(shardSeed, d)%pollerShards]
}

// A turn says what one question by an asker amounts to.
type turn int

const (
	backedOff turn = iota
	firstAsk
	// repeatedAsk is the second, within the first back-off. The source defers it.
	repeatedAsk
	laterAsk
)

// pollers backs off those who keep asking one question. It has a lock of its
// own because prepared answers consult it.
type pollers struct {
	mu      sync.Mutex
	askers  map[pollerKey]*poller
	sweeper *time.Timer
	// room bounds the memory. An asker that does not fit counts as new, so a flood
	// hides nobody, and the sources' own limits still hold.
	room int
}

type pollerKey struct {
	demand *demand
	asker  fair.Party
}

type poller struct {
	asked    time.Time
	next     time.Time // when its next question counts
	interval time.Duration
}

func (p *poller) turn(now time.Time) turn {
	switch {
	case p == nil || now.Sub(p.asked) >= quietFor:
		return firstAsk
	case p.next.Sub(now) <= earlyBy:
		return laterAsk
	case p.interval == firstBackOff:
		return repeatedAsk
	}
	return backedOff
}

// count notes a question, and returns its turn and the state of d.
func (p *pollers) count(d *demand, asker fair.Party, now time.Time) (turn, demand) {
	p.mu.Lock()
	defer p.mu.Unlock()
	key := pollerKey{d, asker}
	known := p.askers[key]
	t := known.turn(now)
	p.note(key, known, t, now)
	return t, *d
}

// absorb notes a question and reports true, unless it calls for a fresh query.
func (p *pollers) absorb(d *demand, asker fair.Party) bool {
	now := time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	key := pollerKey{d, asker}
	known := p.askers[key]
	t := known.turn(now)
	if t == repeatedAsk { // a retry, whose asker would not wait for the query
		t = backedOff
	}
	if t != backedOff && !d.covers(now) {
		return false
	}
	p.note(key, known, t, now)
	return true
}

func (p *pollers) note(key pollerKey, known *poller, t turn, now time.Time) {
	switch t {
	case backedOff:
		known.asked = now
	case repeatedAsk, laterAsk:
		interval := min(2*known.interval, maxBackOff)
		*known = poller{asked: now, next: later(now, known.next).Add(interval), interval: interval}
	case firstAsk:
		if p.askers == nil {
			p.askers = map[pollerKey]*poller{}
			p.sweeper = time.AfterFunc(quietFor, p.sweep)
		}
		if known != nil || len(p.askers) < p.room {
			p.askers[key] = &poller{asked: now, next: now.Add(firstBackOff), interval: firstBackOff}
		}
	}
}

func (p *pollers) update(d *demand, state demand) {
	p.mu.Lock()
	defer p.mu.Unlock()
	*d = state
}

func (p *pollers) setRoom(room int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.room = room
}

func (p *pollers) sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.DeleteFunc(p.askers, func(_ pollerKey, known *poller) bool { return time.Since(known.asked) >= quietFor })
	if len(p.askers) == 0 {
		p.askers = nil
	} else {
		p.sweeper.Reset(quietFor)
	}
}

func (p *pollers) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.askers != nil {
		p.askers = nil
		p.sweeper.Stop()
	}
}
