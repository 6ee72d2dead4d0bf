package reconfirm

import (
	"sync"
	"time"
)

const (
	firstGap = time.Second // RFC 6762 §5.2
	// MinGap is the least time between the queries of a verification.
	MinGap = 500 * time.Millisecond
	// spareGaps allows for firstGap, for the last answer, and for a first query
	// that does not count because the device has only just spoken (RFC 6762 §6).
	spareGaps = 3
	// patience outlasts two known-answer lists of the longest kind.
	patience = 3 * time.Minute
)

// A Subject is something in doubt.
type Subject interface {
	// Ask has its device asked once more.
	Ask()
	// Evidence says how that has gone so far.
	Evidence() Evidence
	// Conclude is called once, unless the verification is stopped.
	Conclude(isDead bool)
}

// Evidence is what is known about a [Subject].
type Evidence struct {
	Answered bool
	// Failed counts the queries that went out and have had time to be answered.
	Failed  int
	IsLossy bool
}

// A Verification asks for a subject until it answers or its rule is met.
type Verification struct {
	mu      sync.Locker
	subject Subject
	rule    Rule
	began   time.Time
	timer   *time.Timer // nil once it is over
}

// Verify begins a verification. The caller holds mu, as does each call to subject.
func Verify(mu sync.Locker, subject Subject, rule Rule) *Verification {
	v := &Verification{mu: mu, subject: subject, rule: rule, began: time.Now()}
	subject.Ask()
	v.timer = time.AfterFunc(min(firstGap, rule.Wait), v.step)
	return v
}

// Stop ends v, which may be nil, with no conclusion. The caller holds its lock.
func (v *Verification) Stop() {
	if v != nil && v.timer != nil {
		v.timer.Stop()
		v.timer = nil
	}
}

func (v *Verification) step() {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.timer == nil {
		return
	}
	timer := v.timer // the subject may stop v
	evidence, left := v.subject.Evidence(), v.rule.Wait-time.Since(v.began)
	needed := v.rule.Needs(evidence.IsLossy)
	isDead := !evidence.Answered && left <= 0 && evidence.Failed >= needed
	if isDead || evidence.Answered || left < -patience {
		v.timer = nil
		v.subject.Conclude(isDead)
		return
	}
	v.subject.Ask()
	gap := MinGap
	if left > 0 {
		gap = min(max(MinGap, v.rule.Wait/time.Duration(needed+spareGaps)), left)
	}
	timer.Reset(gap)
}
