package declared

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/sdproxy/sdproxy/internal/source/ipp"
)

const (
	checkEvery = 30 * time.Second
	// doubtGap is between the contacts with an entry that is in doubt.
	doubtGap = time.Second
	// One that is down is tried again after firstRetry, doubling to lastRetry.
	firstRetry, lastRetry = 2 * time.Second, 10 * time.Second
	// silentFor is when a resolve becomes a reason for doubt.
	silentFor = 10 * time.Second
)

// A phase is what is being done about an entry.
type phase uint8

const (
	// resting is left alone until someone is interested.
	resting phase = iota
	waiting
	// contacting may still be waiting for its place in the pool.
	contacting
)

// A doubt is why an entry that is up may not be.
type doubt uint8

const (
	noDoubt doubt = iota
	suspected
	reconfirmed // a client has said that it cannot reach it
)

type liveness struct {
	state   State
	phase   phase
	doubt   doubt
	problem error

	// stop ends the wait or the contact.
	stop func()
	// verdict takes it down. It runs from the first contact that follows a doubt.
	verdict         *time.Timer
	asked, answered time.Time
	took            time.Duration
	retry           time.Duration
}

// wake is for an entry in which someone may have become interested.
func (e *entry) wake() {
	if e.phase == resting && e.isContacted() && e.isWanted() {
		e.beginContact()
	}
}

func (e *entry) rest() {
	e.enter(resting, nil)
	e.endDoubt()
}

func (e *entry) enter(p phase, stop func()) {
	if e.stop != nil {
		e.stop()
	}
	e.phase, e.stop = p, stop
}

// locked calls f with the source locked unless ctx has ended, and reports what
// f returns.
func (e *entry) locked(ctx context.Context, f func() (news bool)) {
	s := e.source
	s.mu.Lock()
	isNews := ctx.Err() == nil && f()
	status := e.status()
	s.mu.Unlock()
	if isNews && s.report != nil {
		s.report(status)
	}
}

func (e *entry) contactAfter(delay time.Duration) {
	ctx, cancel := context.WithCancel(context.Background())
	timer := time.AfterFunc(delay, func() {
		e.locked(ctx, func() bool {
			e.endWait()
			return false
		})
	})
	e.enter(waiting, func() {
		cancel()
		timer.Stop()
	})
}

func (e *entry) endWait() {
	if e.doubt != noDoubt || e.isWanted() {
		e.beginContact()
		return
	}
	e.rest()
	if e.state == Up { // what it said will be too old by the time anyone asks
		e.setState(Unasked)
		e.publish()
	}
}

func (e *entry) beginContact() {
	ctx, cancel := context.WithCancel(context.Background())
	e.enter(contacting, cancel)
	run := e.source.pool.run
	if e.doubt == reconfirmed {
		run = e.source.pool.runUrgently
	}
	go run(ctx, func() {
		e.locked(ctx, func() bool {
			e.asked = time.Now()
			e.awaitVerdict()
			return false
		})
		description, err := e.source.pool.contact(ctx, e.Entry)
		e.locked(ctx, func() bool {
			if err != nil {
				return e.noteFailure(err)
			}
			return e.noteAnswer(description)
		})
	})
}

// noteAnswer reports whether e has come back, or has outgrown the limits.
func (e *entry) noteAnswer(description ipp.Description) bool {
	isNews := e.state == Down || e.omitted == 0 && description.Omitted > 0
	e.omitted = description.Omitted
	e.answered, e.took, e.retry, e.problem = time.Now(), time.Since(e.asked), 0, nil
	e.endDoubt()
	e.state = Up
	e.offer(e.services(description))
	e.contactAfter(checkEvery - rand.N(checkEvery/10))
	return isNews
}

// noteFailure reports whether e has gone down.
func (e *entry) noteFailure(err error) bool {
	e.problem = err
	if e.state == Up {
		e.doubt = max(e.doubt, suspected)
		e.contactAfter(doubtGap)
		return false
	}
	wasDown := e.state == Down
	e.setState(Down)
	e.retry = min(max(2*e.retry, firstRetry), lastRetry)
	e.contactAfter(e.retry)
	return !wasDown
}

// beginDoubt has e contacted afresh, at most once a second.
func (e *entry) beginDoubt(d doubt) {
	if e.state != Up || !e.isContacted() || e.doubt >= d {
		return
	}
	e.doubt = d
	if e.verdict == nil {
		e.contactAfter(doubtGap - time.Since(e.asked))
	}
}

func (e *entry) awaitVerdict() {
	if e.doubt == noDoubt || e.verdict != nil {
		return
	}
	wait := max(e.source.wait, 2*e.took) // a slow printer is not a dead one
	var verdict *time.Timer
	verdict = time.AfterFunc(wait, func() {
		e.locked(context.Background(), func() bool {
			if e.verdict != verdict {
				return false
			}
			if e.problem == nil {
				e.problem = fmt.Errorf("no answer within %v", wait.Round(time.Second))
			}
			e.endDoubt()
			e.setState(Down)
			e.publish()
			return true
		})
	})
	e.verdict = verdict
}

func (e *entry) endDoubt() {
	if e.verdict != nil {
		e.verdict.Stop()
	}
	e.doubt, e.verdict = noDoubt, nil
}
