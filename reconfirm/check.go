package reconfirm

import (
	"hash/maphash"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/wire"
)

// A check is the verification of a resolved service or host. Clients can resolve far more
// than a link should be asked, so this file chooses which are checked.
const (
	// checkBatch is how many checks begin together: about one packet.
	checkBatch = 48
	// Services that are resolved again and again leave room for the others.
	maxChecks, maxRoutineChecks = 128, 96
	routineMemory               = time.Minute
)

type candidate struct {
	question wire.Question // folded
	heard    time.Time
}

type checks struct {
	novel     fair.Queue[candidate]
	routine   []candidate // resolved within routineMemory too; those silent longest first
	recent    recentNames
	timer     *time.Timer // nil while none waits
	routineAt time.Time   // when routine checks last began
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

// Check says that a client has resolved the service or host that q is about.
// If its SRV or address has been silent for 10 s, the link is asked for it, and unless
// it is heard within 9 s it is removed. Check is cheap and does not
// block. When more is asked than the link should carry, services that nobody
// had resolved lately come first, and then those that are silent longest.
func (v *Verifier) Check(q wire.Question) { v.CheckFor(q, netip.Addr{}) }

// CheckFor is Check in one asker's turn, as for [Verifier.DoubtFor].
func (v *Verifier) CheckFor(q wire.Question, asker netip.Addr) {
	q = q.Fold()
	if q.Type != dns.TypeA && q.Type != dns.TypeAAAA {
		q.Type = dns.TypeSRV
	}
	record, silence := v.listener.Silence(q)
	if silence < Silence {
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	c, now := &v.checks, time.Now()
	next, isRoutine := candidate{q, now.Add(-silence)}, c.recent.note(q.Name, now)
	switch {
	case !isRoutine:
		c.novel.Push(fair.OfAsker(asker), next)
		if c.novel.Len() > checkBatch {
			c.novel.Shed()
		}
	case !v.isOpenLocked(record):
		c.offerRoutine(next)
	}
	if c.timer == nil {
		c.timer = time.AfterFunc(0, v.beginChecks)
	}
}

func (c *checks) offerRoutine(next candidate) {
	place, _ := slices.BinarySearchFunc(c.routine, next, func(a, b candidate) int { return a.heard.Compare(b.heard) })
	if place < checkBatch && !slices.ContainsFunc(c.routine, func(other candidate) bool { return other.question == next.question }) {
		c.routine = slices.Insert(c.routine, place, next)
		c.routine = c.routine[:min(len(c.routine), checkBatch)]
	}
}

func (v *Verifier) isOpenLocked(r wire.Record) bool {
	return v.open[doubtKey{r.Key(), Resolved}] != nil || v.open[doubtKey{r.Key(), Reconfirmed}] != nil
}

// beginChecks does so in rounds, so that their questions share packets.
func (v *Verifier) beginChecks() {
	v.mu.Lock()
	defer v.mu.Unlock()
	c := &v.checks
	if c.timer == nil {
		return // closed
	}
	if c.novel.Len()+len(c.routine) == 0 {
		c.timer = nil
		return
	}
	running := func() int { return len(v.open) - v.reconfirmed.Used() }
	for c.novel.Len() > 0 && running() < maxChecks {
		v.beginCheckLocked(c.novel.Pop())
	}
	if len(c.routine) > 0 && time.Since(c.routineAt) >= time.Second {
		c.routineAt = time.Now()
		for ; len(c.routine) > 0 && running() < maxRoutineChecks; c.routine = c.routine[1:] {
			v.beginCheckLocked(c.routine[0])
		}
	}
	c.timer.Reset(MinGap)
}

func (v *Verifier) beginCheckLocked(next candidate) {
	if record, silence := v.listener.Silence(next.question); silence >= Silence && !v.isOpenLocked(record) {
		v.beginLocked(record, Resolved, fair.Party{})
	}
}

func (c *checks) abandon() {
	if c.timer != nil {
		c.timer.Stop()
	}
	*c = checks{}
}
