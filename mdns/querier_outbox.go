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

	trains       []*train
	trainTurn    bool
	lastTrain    *rrset
	trainsResume instant // when responders have answered lastTrain
	lastAlone    instant // when a question last got a packet of its own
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
	if set.series.places&placeOf(asker) != 0 {
		return
	}
	set.series.places |= placeOf(asker)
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
	ln.sets[0].series.places &^= placeOf(ln.asker)
	ln.sets[0], o.turns[0] = nil, nil
	ln.sets, o.turns = ln.sets[1:], o.turns[1:]
	if len(ln.sets) > 0 {
		o.turns = append(o.turns, ln)
	} else {
		delete(o.lanes, ln.asker)
	}
}

func (o *outbox) next() instant {
	switch {
	case len(o.turns) > 0:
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
		case s.places&inTrain != 0:
			l.markSent(set, now)
		default:
			return set
		}
		l.outbox.pop()
		l.prune(set)
	}
}
