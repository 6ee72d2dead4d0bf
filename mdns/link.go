package mdns

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sdproxy/sdproxy/wire"
)

// Limits bounds what a link may cost. A zero field means its default.
type Limits struct {
	// QueryRate is the most query packets in any second, IPv4 and IPv6
	// together. The default is 20 (RFC 8766 §9.3).
	QueryRate int
	// Records and Bytes bound the cache. The defaults are 50,000 and 16 MiB.
	Records, Bytes int
	// NameRecords and NameBytes bound one name's share of it. The defaults
	// are 10,000 and 2 MiB.
	NameRecords, NameBytes int
}

// Stats describes a link. The counters only grow.
type Stats struct {
	Records, Bytes, Questions int

	Received, QueriesSent, ResponsesSent, SendErrors uint64
	// Ignored counts packets that RFC 6762 says to ignore.
	Ignored uint64
	// BadRecords counts records that could not be parsed.
	BadRecords uint64
	// OverLinkLimit and OverNameLimit count records that were not cached.
	OverLinkLimit, OverNameLimit uint64
	// Throttled counts the times that a query had to wait for the rate limit.
	Throttled uint64
}

// A Link is the cache and the querier of one link. Its watches outlive its
// sockets, so an interface may come and go. It is safe for concurrent use.
type Link struct {
	epoch time.Time
	wake  chan struct{}

	mu        sync.Mutex
	limits    Limits
	stats     Stats
	sockets   []Socket
	responder *Responder
	echoes    echoes
	cues      cues
	seed      uint64
	random    *rand.Rand
	proxies   sightings
	reflections

	nodes      map[wire.Name]*node     // by folded name
	lists      map[wire.Name]heardList // likewise
	outsiders  outsiders
	senders    map[sender]usage
	ageing     agenda[*cached]
	repeating  agenda[*series]
	deferrals  deferrals
	outbox     outbox
	lossyUntil instant
	sleepUntil instant
}

// An instant is a reading of the monotonic clock, in a third of the space.
type instant = time.Duration

const never = instant(1<<63 - 1)

// NewLink returns a link that is silent until it is run and watched.
func NewLink(limits Limits) *Link {
	// The epoch lies in the past so that the zero instant means "long ago".
	l := &Link{epoch: time.Now().Add(-24 * time.Hour), wake: make(chan struct{}, 1), nodes: map[wire.Name]*node{}}
	l.lists, l.senders, l.proxies = map[wire.Name]heardList{}, map[sender]usage{}, sightings{}
	l.outsiders = outsiders{}
	l.Seed(rand.Uint64())
	l.SetLimits(limits)
	return l
}

// Seed makes the link's random delays repeatable, for a simulation.
func (l *Link) Seed(seed uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.seed, l.random = seed, rand.New(rand.NewPCG(seed, seed))
}

// between returns a random duration from least up to most. It follows from the
// seed and the time alone, and so not from the order in which goroutines ask.
func (l *Link) between(least, most time.Duration) time.Duration {
	return least + time.Duration(rand.NewPCG(l.seed, uint64(l.now())).Uint64()%uint64(most-least))
}

// SetLimits replaces the limits. Records already cached stay.
func (l *Link) SetLimits(limits Limits) {
	l.mu.Lock()
	defer l.rescheduleAndUnlock()
	limits = Limits{
		QueryRate:   cmp.Or(limits.QueryRate, 20),
		Records:     cmp.Or(limits.Records, 50_000),
		Bytes:       cmp.Or(limits.Bytes, 16<<20),
		NameRecords: cmp.Or(limits.NameRecords, 10_000),
		NameBytes:   cmp.Or(limits.NameBytes, 2<<20),
	}
	if limits.QueryRate != l.limits.QueryRate {
		l.outbox.budget = newBudget(limits.QueryRate)
	}
	l.limits = limits
}

// Stats returns the current figures.
func (l *Link) Stats() Stats {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stats
}

// Run uses sockets, at most one for each address family, until ctx ends or
// one fails, and closes them. It may be called again after it returns.
func (l *Link) Run(ctx context.Context, sockets ...Socket) error {
	if len(sockets) == 0 {
		return errors.New("mdns: no sockets")
	}
	l.attach(sockets)
	group, running := errgroup.WithContext(ctx)
	for _, socket := range sockets {
		group.Go(func() error { return l.receive(socket) })
	}
	l.keepTime(running)
	l.attach(nil)
	for _, socket := range sockets {
		_ = socket.Close()
	}
	err := group.Wait()
	if ctx.Err() == nil {
		return err
	}
	return nil
}

// Flush removes every record, for when the link has gone or is another
// network now (RFC 6762 §10.3).
func (l *Link) Flush() {
	l.mu.Lock()
	defer l.rescheduleAndUnlock()
	for len(l.ageing) > 0 {
		l.remove(l.ageing[len(l.ageing)-1])
	}
}

func (l *Link) attach(sockets []Socket) {
	l.mu.Lock()
	l.sockets = slices.Clone(sockets)
	for _, t := range l.outbox.trains {
		t.set.series.inTrain = false
		l.prune(t.set)
	}
	l.outbox.trains = nil
	for _, n := range l.nodes {
		for _, set := range n.sets.All() {
			if set.isSought() && sockets != nil {
				l.beginSeries(set)
			}
		}
	}
	if l.responder != nil && sockets != nil {
		l.responder.restart()
	}
	l.rescheduleAndUnlock()
}

// keepTime runs the querier's timer. A responder has its own.
func (l *Link) keepTime(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		l.mu.Lock()
		now := l.now()
		l.age(now)
		l.repeat(now)
		l.endDeferrals(now)
		queries := l.drainOutbox(now)
		l.sleepUntil = l.nextEvent()
		timer.Reset(l.sleepUntil - now)
		sockets := l.sockets
		l.mu.Unlock()

		for _, query := range queries {
			for _, socket := range sockets {
				l.send(socket, query, multicast)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case <-l.wake:
		}
	}
}

func (l *Link) nextEvent() instant {
	return min(l.ageing.next(), l.repeating.next(), l.deferrals.next(), l.outbox.next())
}

// rescheduleAndUnlock wakes the timer if work is now due sooner, and releases l.mu.
func (l *Link) rescheduleAndUnlock() {
	if next := l.nextEvent(); next < l.sleepUntil {
		l.sleepUntil = next
		select {
		case l.wake <- struct{}{}:
		default:
		}
	}
	l.mu.Unlock()
}

func (l *Link) now() instant { return time.Since(l.epoch) }
