package pushclient

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/wire"
)

// State says how a subscription is being kept current.
type State int

const (
	// Offline means not at all. Records stay until their TTL or [Options.Grace].
	Offline State = iota
	// Live means by DNS Push.
	Live
	// Polling means by ordinary queries.
	Polling
)

func (s State) String() string { return [...]string{"offline", "live", "polling"}[s] }

// An Event reports changes, a new state, or both. A new kind of reason counts as a
// new state, as when a server that was down comes back and fails verification.
type Event struct {
	// Changes never add a record twice, and a change of TTL alone is none.
	Changes []wire.Change
	State   State
	// Err says why the state is not Live.
	Err error
}

const (
	// settle is how long a record may be missing from a new subscription. A
	// proxy that has just started must first hear the device, perhaps only in
	// answer to its second query.
	settle = 2500 * time.Millisecond
)

// An activity says what a subscription is doing. It has one goroutine at most.
type activity uint8

const (
	// asleep is live, with no news.
	asleep activity = iota
	// awake is running, or will when its turn or its time comes.
	awake
	// roused means that news came while it was awake, so it must look again.
	roused
	// closed is final. It has only to tidy up.
	closed
)

// A Subscription follows one question until it is closed.
type Subscription struct {
	client   *Client
	question wire.Question
	handle   func(Event)

	// Only its goroutine uses these.
	group     wire.Name // see groupOf
	zone      *zone
	operation *operation
	notAuth   smallmap.Map[*pool, pause] // of the servers that answered NOTAUTH
	nextPoll  time.Time

	reporting sync.Mutex // held during handle, and taken before any other lock
	reported  condition

	mu          sync.Mutex // taken after a pool's and before the client's
	activity    activity
	stopSeeking func() // ends an attempt or the wait for the next; nil while it is live
	known       smallmap.Map[wire.Key, *knownRecord]
	unreported  wire.Diff
	state       State
	err         error
	expiry      *time.Timer
}

// Subscribe follows q and returns at once. handle gets one event at a time,
// and may subscribe and close subscriptions. After [Client.Close] its only event
// is Offline, with [ErrClosed].
func (c *Client) Subscribe(q wire.Question, handle func(Event)) *Subscription {
	return c.Resume(q, nil, handle)
}

// Resume is Subscribe for a caller that holds answers from an earlier
// subscription. handle gets only the difference, as after a reconnection.
func (c *Client) Resume(q wire.Question, known []wire.Record, handle func(Event)) *Subscription {
	s := &Subscription{client: c, question: q, handle: handle, group: groupOf(q), reported: neverReported, activity: awake}
	for _, r := range known {
		s.known.Set(r.Key(), &knownRecord{Record: r, ttl: r.TTL})
	}
	if !c.spawn(s.awaitTurn) {
		go handle(Event{State: Offline, Err: ErrClosed})
	}
	return s
}

// Close ends the subscription. An event that is being handled may finish after.
func (s *Subscription) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wakeLocked()
	s.activity = closed
	if s.stopSeeking != nil {
		s.stopSeeking()
	}
}

func (s *Subscription) isOverLocked() bool { return s.activity == closed || s.client.ctx.Err() != nil }

// wake has run look at the records and the operation again.
func (s *Subscription) wake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wakeLocked()
}

func (s *Subscription) wakeLocked() {
	switch s.activity {
	case asleep:
		s.activity = awake
		s.client.spawn(s.run)
	case awake:
		s.activity = roused
	case roused, closed:
	}
}

// run returns when there is nothing to do, so that a hub's many thousands of
// live subscriptions need no goroutines.
func (s *Subscription) run() {
	for {
		s.report()
		s.checkOperation()
		switch s.nextActivity() {
		case asleep:
			return
		case closed:
			s.tidyUp()
			return
		case awake, roused:
		}
		if s.operation == nil {
			s.awaitTurn()
			return
		}
	}
}

// nextActivity decides what follows a round of run.
func (s *Subscription) nextActivity() activity {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.isOverLocked():
		s.activity = closed
	case s.activity == roused || s.operation == nil:
		s.activity = awake
	default:
		s.activity = asleep
	}
	return s.activity
}

func (s *Subscription) tidyUp() {
	if s.operation != nil {
		s.operation.leave(s)
	}
	s.join(nil)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.scheduleExpiryLocked() // which now only stops the timer
}

func (s *Subscription) awaitTurn() {
	c := s.client
	if s.zone == nil {
		z, _ := c.locate(c.ctx, s.question.Name, s.group) // seek finds out why not
		s.join(cmp.Or(z, c.unplaced))
	}
	s.zone.turns.await(s)
}

// seek uses a turn to try the servers once. If none accepts, it polls, if it may.
func (s *Subscription) seek() {
	ctx, cancel := context.WithCancel(s.client.ctx)
	defer cancel()
	s.setStopSeeking(cancel)
	turns := &s.zone.turns // it may turn out to be in another zone
	var paused pause
	if ctx.Err() == nil {
		s.operation, paused = s.subscribe(ctx)
	}
	turns.pass()
	if s.operation != nil || ctx.Err() != nil {
		s.setStopSeeking(nil)
		s.run()
		return
	}
	retry := s.fallBack(ctx, paused)
	s.report()
	s.runAt(retry)
}

// runAt makes no timer that is already due. A lost session would cause one for
// each subscription, and many at once crash Go's race detector under synctest.
func (s *Subscription) runAt(at time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	run, wait := func() { s.client.spawn(s.run) }, time.Until(at)
	if wait <= 0 || s.isOverLocked() {
		run()
		return
	}
	timer := time.AfterFunc(wait, run)
	s.stopSeeking = func() {
		if timer.Stop() {
			run()
		}
	}
}

func (s *Subscription) setStopSeeking(stop func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopSeeking = stop
	if stop != nil && s.activity == closed {
		stop()
	}
}

// fallBack does without DNS Push, and returns when to try that again.
func (s *Subscription) fallBack(ctx context.Context, paused pause) time.Time {
	if !s.client.mayPoll(paused.why) {
		s.lose(paused.why)
		return paused.until
	}
	if !time.Now().Before(s.nextPoll) {
		s.nextPoll = s.poll(ctx, paused.why)
	}
	if s.nextPoll.Before(paused.until) || errors.Is(paused.why, ErrNoPushServer) {
		return s.nextPoll
	}
	return paused.until
}

func (s *Subscription) join(z *zone) {
	if s.zone != nil {
		s.zone.members.Add(-1)
	}
	s.zone = z
	if z != nil {
		z.members.Add(1)
	}
}

// subscribe tries the zone that it knows, and then sees whether the name has
// turned out to be in another.
func (s *Subscription) subscribe(ctx context.Context) (op *operation, paused pause) {
	c, name := s.client, s.question.Name
	wasPlaced := s.zone != nil && s.zone != c.unplaced
	if wasPlaced {
		op, paused = s.zone.subscribe(ctx, s)
		if op != nil {
			return op, paused
		}
	}
	for {
		z, unplaced := c.locate(ctx, name, s.group)
		switch {
		case z == nil && wasPlaced:
			return nil, paused
		case z == nil:
			s.join(c.unplaced)
			return nil, unplaced
		case z != s.zone:
			s.join(z)
			wasPlaced = true
			op, paused = z.subscribe(ctx, s)
		}
		if op != nil || s.group == name.Fold() || !c.doubts(paused.why) {
			return op, paused
		}
		s.group = name.Fold()
	}
}

// checkOperation goes offline if the operation has ended.
func (s *Subscription) checkOperation() {
	op := s.operation
	if op == nil {
		return
	}
	failed := op.outcome()
	if failed.why == nil {
		return
	}
	op.leave(s)
	s.operation = nil
	switch failed.extent {
	case thisName:
		s.notAuth.Set(op.session.pool, failed.pause)
	case wholeServer:
		s.zone.demote(op.session.pool)
	}
	s.report() // the server's last words
	s.lose(failed.why)
	s.report()
}

// poll asks once and returns when it should again.
func (s *Subscription) poll(ctx context.Context, why error) time.Time {
	if s.zone == s.client.unplaced && s.client.mustVerify() {
		s.lose(why) // there is no server to verify
		return time.Now().Add(reasking.first)
	}
	r, paused := s.zone.poller.poll(ctx, s.question)
	if paused.why != nil {
		if isUntrusted(paused.why) || errors.Is(paused.why, ErrNoPushServer) {
			why = paused.why
		}
		s.lose(why)
		return paused.until
	}
	interval := min(r.ttl()+pollMargin, maxPollInterval)
	s.replace(r.answers, why)
	return time.Now().Add(interval)
}
