package bridge

import (
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/wire"
)

// Stats describes a bridge. The unsigned counters only grow.
type Stats struct {
	Views, QuestionsInFlight int
	// Changes counts the changes to subscribed views.
	Changes uint64
	// Refused counts the queries that were over a limit on questions.
	Refused uint64
}

// A Bridge answers for a set of zones. It is safe for concurrent use.
type Bridge struct {
	epoch     time.Time // of its stamps
	inbox     inbox
	prepared  prepared
	pollers   [pollerShards]pollers
	surveyors sync.WaitGroup

	mu         sync.Mutex
	layout     *layout
	subscribed map[*view]struct{}
	polls      map[*poll]struct{}
	inFlight   fair.Quota // the polls that have no answer yet
	presumed   map[*entry]*presumption
	changed    []*view               // have something to publish
	idle       []*view               // may have lost their last user
	surveys    map[wire.Name]*survey // by folded domain
	lookedAt   time.Time
	lookTimer  *time.Timer
	stats      Stats
	// isReloading is set while subscriptions move to a new layout.
	isReloading bool
}

// New returns a bridge that serves config.
func New(config Config) *Bridge {
	b := &Bridge{epoch: time.Now().Add(-time.Hour), subscribed: map[*view]struct{}{}, polls: map[*poll]struct{}{}, presumed: map[*entry]*presumption{}}
	b.surveys = map[wire.Name]*survey{}
	b.Configure(config)
	return b
}

// Close ends the link queries that ordinary DNS queries have left running, and
// the surveys. Subscribers cancel their own.
func (b *Bridge) Close() {
	defer b.surveyors.Wait()
	b.mu.Lock()
	defer b.publishAndUnlock()
	b.stopSurveys()
	for p := range b.polls {
		b.endPoll(p)
	}
	for i := range b.pollers {
		b.pollers[i].close()
	}
	b.prepared.reset(b.layout)
	for e := range b.presumed {
		e.dropPresumption()
	}
}

// Serves reports whether name is in one of the zones.
func (b *Bridge) Serves(name wire.Name) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.layout.zoneOf(name) != nil
}

// Stats returns the current figures.
func (b *Bridge) Stats() Stats {
	b.mu.Lock()
	defer b.mu.Unlock()
	stats := b.stats
	stats.QuestionsInFlight = b.inFlight.Used()
	return stats
}
