package mdns

import (
	"net/netip"
	"time"

	"golang.org/x/time/rate"
)

// An outbox holds the questions that wait for the query budget. Each asker has
// a lane, and lanes take turns, so a flood delays only its sender.
type outbox struct {
	budget  *rate.Limiter
	readyAt instant
	lanes   map[netip.Addr]*lane
	turns   []*lane

	trains    []*train
	trainTurn bool
}

type lane struct {
	asker netip.Addr
	sets  []*rrset
}

// newBudget returns a token bucket whose burst and refill add up to perSecond,
// so that no second holds more and a full second of silence never follows.
func newBudget(perSecond int) *rate.Limiter {
	burst := max(2, perSecond*2/5) // one query is two packets on a dual-stack link
	return rate.NewLimiter(rate.Limit(max(1, perSecond-burst)), burst)
}

func (o *outbox) add(set *rrset, asker netip.Addr) {
	if set.queued {
		return
	}
	set.queued = true
	ln := o.lanes[asker]
	if ln == nil {
		if o.lanes == nil {
			o.lanes = map[netip.Addr]*lane{}
		}
		ln = &lane{asker: asker}
		o.lanes[asker], o.turns = ln, append(o.turns, ln)
	}
	ln.sets = append(ln.sets, set)
}

// head returns the question whose turn it is, or nil.
func (o *outbox) head() *rrset {
	if len(o.turns) == 0 {
		return nil
	}
	return o.turns[0].sets[0]
}

func (o *outbox) pop() {
	ln := o.turns[0]
	ln.sets[0].queued = false
	ln.sets[0], o.turns[0] = nil, nil
	ln.sets, o.turns = ln.sets[1:], o.turns[1:]
	if len(ln.sets) > 0 {
		o.turns = append(o.turns, ln)
	} else {
		delete(o.lanes, ln.asker)
	}
}

func (o *outbox) isEmpty() bool { return len(o.turns) == 0 && len(o.trains) == 0 }

func (o *outbox) next() instant {
	if o.isEmpty() {
		return never
	}
	return o.readyAt
}

// drainOutbox returns the queries that the budget allows now.
func (l *Link) drainOutbox(now instant) (queries [][]byte) {
	o, cost, clock := &l.outbox, len(l.sockets), l.epoch.Add(now)
	if now < o.readyAt {
		return nil
	}
	for l.nextQuestion(now) != nil || len(o.trains) > 0 {
		tokens := o.budget.TokensAt(clock)
		if missing := float64(cost) - tokens; missing > 0 {
			l.stats.Throttled++
			o.readyAt = now + time.Duration(missing/float64(o.budget.Limit())*float64(time.Second)) + time.Millisecond
			break
		}
		o.budget.AllowN(clock, cost)
		if o.trainTurn = !o.trainTurn; len(o.trains) > 0 && (o.trainTurn || o.head() == nil) {
			queries = append(queries, l.continueTrain())
		} else {
			queries = append(queries, l.nextQuery(tokens >= float64(2*cost), now))
		}
	}
	return queries
}

// nextQuestion returns the head of the outbox, having dropped the questions
// that need not be sent any more.
func (l *Link) nextQuestion(now instant) *rrset {
	for {
		set := l.outbox.head()
		switch {
		case set == nil:
			return nil
		case set.inTrain:
			l.markSent(set, true, now)
		case set.due || set.once:
			return set
		}
		l.outbox.pop()
		l.prune(set)
	}
}
