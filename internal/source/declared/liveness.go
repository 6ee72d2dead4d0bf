package declared

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http/httptrace"
	"time"

	"github.com/sdproxy/sdproxy/internal/source/ipp"
	"github.com/sdproxy/sdproxy/reconfirm"
)

const (
	checkEvery = 30 * time.Second
	// contactGap is the least time between two contacts with a member.
	contactGap = time.Second
	// One that is down is tried again after firstRetry, doubling to lastRetry.
	firstRetry, lastRetry = 2 * time.Second, 10 * time.Second
	// slowAfter is how long a printer that has taken the connection has to give a
	// new description, before its last one is served.
	slowAfter = 500 * time.Millisecond
)

// A phase is what is being done about a member.
type phase uint8

const (
	// resting is left alone until someone is interested.
	resting phase = iota
	waiting
	// queued has no place in the pool yet.
	queued
	contacting
)

type liveness struct {
	state   State
	phase   phase
	problem error // kept while it rests, to tell when it is back
	// isWithdrawn is set from an answer that rules it out until its next description.
	isWithdrawn bool
	// stop ends the wait or the contact.
	stop func()

	verification *reconfirm.Verification // nil unless it is in doubt
	reason       reconfirm.Reason
	// unansweredSince is when the first contact in that verification began.
	unansweredSince time.Time

	// answered is its last sign of life, which came took after it was asked.
	asked, answered time.Time
	took, retry     time.Duration
}

// wake is for a member in which someone may have become interested.
func (m *member) wake() {
	if m.phase == resting && m.isContacted() && m.isWanted() {
		m.beginContact()
	}
}

func (m *member) rest() {
	m.enter(resting, nil)
	m.endDoubt()
}

func (m *member) enter(p phase, stop func()) {
	if m.stop != nil {
		m.stop()
	}
	m.phase, m.stop = p, stop
}

// unlessEnded calls f with the source locked, unless ctx has ended.
func (m *member) unlessEnded(ctx context.Context, f func()) {
	m.source.mu.Lock()
	defer m.source.mu.Unlock()
	if ctx.Err() == nil {
		f()
	}
}

func (m *member) report() {
	if m.source.report != nil {
		m.source.report(m.status())
	}
}

func (m *member) contactAfter(delay time.Duration) {
	ctx, cancel := context.WithCancel(context.Background())
	timer := time.AfterFunc(delay, func() { m.unlessEnded(ctx, m.endWait) })
	m.enter(waiting, func() {
		cancel()
		timer.Stop()
	})
}

func (m *member) endWait() {
	if m.verification != nil || m.isWanted() {
		m.beginContact()
		return
	}
	// Up or down, that will be too old by the time anyone asks.
	m.rest()
	m.setState(Unasked)
	m.publish()
}

func (m *member) beginContact() {
	ctx, cancel := context.WithCancel(context.Background())
	m.enter(queued, cancel)
	run := m.source.pool.run
	if m.reason == reconfirm.Reconfirmed {
		run = m.source.pool.runUrgently
	}
	go run(ctx, func() {
		m.unlessEnded(ctx, func() {
			m.phase, m.asked = contacting, time.Now()
			if m.unansweredSince.IsZero() {
				m.unansweredSince = m.asked
			}
		})
		trace := &httptrace.ClientTrace{ConnectDone: func(_, _ string, err error) {
			if err == nil {
				m.unlessEnded(ctx, func() { m.noteConnection(ctx) })
			}
		}}
		description, err := m.source.pool.contact(httptrace.WithClientTrace(ctx, trace), m.Entry)
		m.unlessEnded(ctx, func() {
			switch {
			case err == nil:
				m.noteAnswer(description)
			case errors.Is(err, ipp.ErrUnready) && m.hasStandingDescription():
				m.noteLife()
				m.keepDescription()
				m.retryLater()
			default:
				m.noteFailure(err)
			}
		})
	})
}

// hasStandingDescription reports whether a sign of life is enough to list m.
func (m *member) hasStandingDescription() bool {
	return len(m.offered) > 0 && !m.isWithdrawn
}

// noteConnection counts a printer as alive however long its reply then takes.
func (m *member) noteConnection(contact context.Context) {
	if m.hasStandingDescription() {
		m.noteLife()
		time.AfterFunc(slowAfter, func() { m.unlessEnded(contact, m.keepDescription) })
	}
}

func (m *member) noteLife() {
	if !m.answered.After(m.asked) {
		m.took = time.Since(m.asked)
	}
	m.answered, m.unansweredSince = time.Now(), time.Time{}
	m.endDoubt()
}

// keepDescription lists m as it last described itself.
func (m *member) keepDescription() {
	wasUp, hadProblem := m.state == Up, m.problem != nil
	m.problem = nil
	if wasUp {
		return
	}
	m.state = Up
	m.publish()
	if hadProblem {
		m.report()
	}
}

func (m *member) retryLater() {
	m.retry = min(max(2*m.retry, firstRetry), lastRetry)
	m.contactAfter(m.retry)
}

func (m *member) noteAnswer(description ipp.Description) {
	isConfined := onlyOnLoopback(description)
	isNews := m.state != Up && m.problem != nil || m.omitted == 0 && description.Omitted > 0
	isNews = isNews || isConfined != m.isConfined
	m.noteLife()
	m.retry, m.problem, m.isWithdrawn = 0, nil, false
	m.state, m.omitted, m.isConfined = Up, description.Omitted, isConfined
	m.offer(m.services(description))
	m.contactAfter(checkEvery - rand.N(checkEvery/10))
	if isNews {
		m.report()
	}
}

func (m *member) noteFailure(err error) {
	isNews := m.problem == nil
	m.problem, m.isWithdrawn = err, m.isWithdrawn || errors.Is(err, ipp.ErrWithdrawn)
	if m.state == Up {
		m.contactAfter(contactGap)
		m.doubt(reconfirm.Expired)
		return
	}
	m.setState(Down)
	m.retryLater()
	for _, n := range m.nodes {
		n.Notify() // a question may be waiting for this contact
	}
	if isNews {
		m.report()
	}
}

// doubt gives m the time of a RECONFIRM, whatever the reason: unlike a multicast
// query, a connection repeats what is lost.
func (m *member) doubt(why reconfirm.Reason) {
	if m.state != Up || !m.isContacted() || m.reason >= why {
		return
	}
	m.reason = why
	if m.phase == queued && why == reconfirm.Reconfirmed {
		m.beginContact() // it need not wait behind routine ones
	}
	if m.verification == nil {
		m.verification = reconfirm.Verify(&m.source.mu, m, reconfirm.Reconfirmed.Rule().Within(m.patience()))
	}
}

// patience allows for a printer that is slow, and not dead.
func (m *member) patience() time.Duration { return max(m.source.wait, 2*m.took) }

func (m *member) endDoubt() {
	m.verification.Stop()
	m.verification, m.reason = nil, reconfirm.Wanted
}

// Ask implements [reconfirm.Subject].
func (m *member) Ask() {
	if m.phase < queued {
		m.contactAfter(contactGap - time.Since(m.asked))
	}
}

// Evidence implements [reconfirm.Subject]. Time in the pool's queue is none.
func (m *member) Evidence() reconfirm.Evidence {
	if m.unansweredSince.IsZero() {
		return reconfirm.Evidence{}
	}
	return reconfirm.Evidence{Failed: int(time.Since(m.unansweredSince) / reconfirm.MinGap)}
}

// Conclude implements [reconfirm.Subject].
func (m *member) Conclude(isDead bool) {
	m.endDoubt()
	if !isDead {
		return
	}
	if m.problem == nil {
		m.problem = fmt.Errorf("no answer within %v", m.patience().Round(time.Second))
	}
	m.setState(Down)
	m.publish()
	m.report()
}
