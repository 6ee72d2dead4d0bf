package mdns

import (
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/sdproxy/sdproxy/internal/fair"
)

// An outbox holds the questions that wait for the query budget. Those who want
// them sent take turns, so a flood delays only its sender.
type outbox struct {
	budget  *rate.Limiter
	readyAt instant
	waiting fair.Queue[*rrset]

	trains       []*train
	trainTurn    bool
	lastTrain    *rrset
	trainsResume instant // when responders have answered lastTrain
	lastAlone    instant // when a question last got a packet of its own
}

// newBudget returns a token bucket whose burst and refill add up to perSecond,
// so that no second holds more and a full second of silence never follows.
func newBudget(perSecond int) *rate.Limiter {
	burst := max(2, perSecond*2/5) // one query is two packets on a dual-stack link
	return rate.NewLimiter(rate.Limit(max(1, perSecond-burst)), burst)
}

// add gives set a turn of asker's. With several, the first to come sends it.
func (o *outbox) add(set *rrset, asker fair.Party) {
	const enough = 8
	s := set.series
	isAskers := func(t *fair.Ticket[*rrset]) bool { return t.Party() == asker }
	if len(s.tickets) < enough && !slices.ContainsFunc(s.tickets, isAskers) {
		s.tickets = append(s.tickets, o.waiting.Push(asker, set))
	}
}

func (o *outbox) remove(set *rrset) {
	for _, t := range set.series.tickets {
		o.waiting.Remove(t)
	}
	set.series.tickets = nil
}

// head returns the question whose turn it is, or nil.
func (o *outbox) head() *rrset {
	if t := o.waiting.Peek(); t != nil {
		return t.Value
	}
	return nil
}

func (o *outbox) pop() { o.remove(o.waiting.Pop()) }

func (o *outbox) next() instant {
	switch {
	case o.waiting.Len() > 0:
		return o.readyAt
	case len(o.trains) > 0:
		return max(o.readyAt, o.trainsResume)
	}
	return never
}

func (o *outbox) hasTrainReady(now instant) bool { return len(o.trains) > 0 && now >= o.trainsResume }

// awaitsResponse reports whether responders still hold set's last known answers.
func (o *outbox) awaitsResponse(set *rrset, now instant) bool {
	return set == o.lastTrain && now < o.trainsResume
}

// drainOutbox returns the queries that the budget allows now.
func (l *Link) drainOutbox(now instant) (queries [][]byte) {
	o, cost, clock := &l.outbox, len(l.sockets), l.epoch.Add(now)
	if now < o.readyAt {
		return nil
	}
	for l.nextQuestion(now) != nil || o.hasTrainReady(now) {
		tokens := o.budget.TokensAt(clock)
		if missing := float64(cost) - tokens; missing > 0 {
			l.stats.Throttled++
			o.readyAt = now + time.Duration(missing/float64(o.budget.Limit())*float64(time.Second)) + time.Millisecond
			break
		}
		var query []byte
		o.trainTurn = !o.trainTurn
		if o.hasTrainReady(now) && (o.trainTurn || o.head() == nil) {
			query = l.continueTrain(now)
		} else {
			query = l.nextQuery(tokens >= float64(2*cost), now)
		}
		if query != nil {
			o.budget.AllowN(clock, cost)
			queries = append(queries, query)
		}
	}
	return queries
}

// nextQuestion returns the head of the outbox, having dropped the questions
// that need not be sent any more.
func (l *Link) nextQuestion(now instant) *rrset {
	for {
		set := l.outbox.head()
		if set == nil {
			return nil
		}
		s := set.series
		if s.reasons&forSeries != 0 && set.complete(now) {
			s.reasons &^= forSeries // the answer came while it waited
		}
		switch {
		case s.reasons == 0:
		case s.inTrain:
			l.markSent(set, now)
		default:
			return set
		}
		l.outbox.remove(set)
		l.prune(set)
	}
}
