package reconfirm

import (
	"cmp"
	"hash/maphash"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// A Listener is a [Link] that can also tell how well it hears. *mdns.Link is
// one. [Verifier.Check] does nothing on another kind.
type Listener interface {
	// Silence returns the cached answer to q that was heard longest ago, and
	// how long ago. That is zero if there is none.
	Silence(q wire.Question) (wire.Record, time.Duration)
	// Lossy reports whether queries or answers have lately been lost.
	Lossy() bool
}

// Nobody has said that a checked service is dead, so it gets far more chances
// than a doubted record: at 20 % loss, a third of all queries bring no answer.
const (
	minSilence = 10 * time.Second
	// All checks move in rounds, so that their questions share packets.
	roundGap     = minGap
	checkRounds  = int(9 * time.Second / roundGap)
	checkQueries = 12
	// checkBatch is how many checks begin in a second: about one packet.
	checkBatch = 48
	// Services that are resolved again and again leave room for the others.
	maxChecks, maxRoutineChecks = 128, 96
	routineMemory               = time.Minute
)

// An urgency orders the services that wait for a check.
type urgency uint8

const (
	routine urgency = iota // it was resolved within routineMemory too
	novel
)

type candidate struct {
	srv     wire.Question // folded
	urgency urgency
	heard   time.Time
}

// compare puts the more deserving candidate first.
func (c candidate) compare(other candidate) int {
	return cmp.Or(cmp.Compare(other.urgency, c.urgency), c.heard.Compare(other.heard))
}

type check struct {
	record wire.Record
	rounds int
}

// checks is the state behind [Verifier.Check].
type checks struct {
	waiting []candidate // at most checkBatch, in order
	running map[wire.Question]*check
	recent  recentNames
	timer   *time.Timer // nil while there is nothing to do
	batchAt time.Time   // when routine checks last began
}

// recentNames remembers names for one or two times routineMemory.
type recentNames struct {
	seed       maphash.Seed
	young, old map[uint64]struct{}
	turned     time.Time
}

// note adds name, and reports whether it was there.
func (r *recentNames) note(name wire.Name, now time.Time) bool {
	switch age := now.Sub(r.turned); {
	case age > 2*routineMemory:
		*r = recentNames{seed: maphash.MakeSeed(), young: map[uint64]struct{}{}, turned: now}
	case age > routineMemory:
		r.young, r.old, r.turned = map[uint64]struct{}{}, r.young, now
	}
	hash := maphash.Comparable(r.seed, name)
	_, isYoung := r.young[hash]
	_, isOld := r.old[hash]
	r.young[hash] = struct{}{}
	return isYoung || isOld
}

// Check says that a client has resolved the service whose SRV question is srv.
// If that record has been silent for 10 s, the link is asked for it, and unless
// it is heard within 9 s the service is removed. Check is cheap and does not
// block. When more is asked than the link should carry, services that nobody
// had resolved lately come first, and then those that are silent longest.
func (v *Verifier) Check(srv wire.Question) {
	if v.listener == nil {
		return
	}
	srv = wire.Question{Name: srv.Name.Fold(), Type: dns.TypeSRV}
	_, silence := v.listener.Silence(srv)
	if silence < minSilence {
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	c, now := &v.checks, time.Now()
	next := candidate{srv: srv, urgency: novel, heard: now.Add(-silence)}
	if c.recent.note(srv.Name, now) {
		next.urgency = routine
	}
	c.offer(next)
	if c.timer == nil && len(c.waiting) > 0 {
		c.timer = time.AfterFunc(0, v.checkRound)
	}
}

func (c *checks) offer(next candidate) {
	place, _ := slices.BinarySearchFunc(c.waiting, next, candidate.compare)
	isSame := func(other candidate) bool { return other.srv == next.srv }
	if place == checkBatch || c.running[next.srv] != nil || slices.ContainsFunc(c.waiting, isSame) {
		return
	}
	c.waiting = slices.Insert(c.waiting, place, next)
	c.waiting = c.waiting[:min(len(c.waiting), checkBatch)]
}

func (v *Verifier) checkRound() {
	v.mu.Lock()
	defer v.mu.Unlock()
	c := &v.checks
	if c.timer == nil {
		return // closed
	}
	v.continueChecks()
	v.beginChecks()
	if len(c.running) == 0 && len(c.waiting) == 0 {
		c.timer = nil
		return
	}
	c.timer.Reset(roundGap)
}

func (v *Verifier) continueChecks() {
	var dead []wire.Record
	for srv, c := range v.checks.running {
		c.rounds++
		queries, unanswered := v.link.Doubted(c.record)
		switch {
		case !unanswered || c.rounds > int(patience/roundGap):
			delete(v.checks.running, srv)
		case c.rounds >= checkRounds && queries >= checkQueries:
			delete(v.checks.running, srv)
			v.stats.CheckedDead++
			dead = append(dead, c.record)
		case c.rounds > 1: // the second query is a second after the first (RFC 6762 §5.2)
			v.link.Ask(srv)
		}
	}
	v.evict(dead)
}

// isFailingCheck reports whether r is being checked and has not answered.
func (v *Verifier) isFailingCheck(r wire.Record) bool {
	c := v.checks.running[r.Question().Fold()]
	if c == nil || c.record.Key() != r.Key() {
		return false
	}
	_, unanswered := v.link.Doubted(r)
	return unanswered
}

func (v *Verifier) beginChecks() {
	c, now := &v.checks, time.Now()
	room := map[urgency]int{novel: maxChecks}
	if now.Sub(c.batchAt) >= time.Second {
		room[routine] = maxRoutineChecks
	}
	for len(c.waiting) > 0 && len(c.running) < room[c.waiting[0].urgency] {
		next := c.waiting[0]
		c.waiting = c.waiting[1:]
		record, silence := v.listener.Silence(next.srv)
		if silence < minSilence || v.open[record.Key()] != nil || !v.link.Doubt(record) {
			continue
		}
		if next.urgency == routine {
			c.batchAt = now
		}
		c.running[next.srv] = &check{record: record}
		v.stats.Checked++
		v.link.Ask(next.srv)
	}
}

func (c *checks) abandon() {
	if c.timer != nil {
		c.timer.Stop()
	}
	c.timer, c.waiting = nil, nil
	clear(c.running)
}
