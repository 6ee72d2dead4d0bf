// Package bridge turns what is on links into DNS zones (RFC 8766).
//
// It keeps one view for each distinct question and kind of client. A view
// follows the link, translates names, applies the rules, hides what cannot be
// used, and tells all of its subscribers the same thing.
package bridge

import (
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/lookup"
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
	epoch    time.Time // of its stamps
	inbox    inbox
	prepared prepared
	pollers  [pollerShards]pollers

	mu         sync.Mutex
	layout     *layout
	subscribed map[*view]struct{}
	polls      map[*poll]struct{}
	inFlight   inFlight
	changed    []*view // have something to publish
	idle       []*view // may have lost their last user
	stats      Stats
}

// New returns a bridge that serves config.
func New(config Config) *Bridge {
	b := &Bridge{epoch: time.Now().Add(-time.Hour), subscribed: map[*view]struct{}{}, polls: map[*poll]struct{}{}}
	b.Configure(config)
	return b
}

// Close ends the link queries that ordinary DNS queries have left running.
// Subscribers cancel their own.
func (b *Bridge) Close() {
	b.mu.Lock()
	defer b.unlock()
	for p := range b.polls {
		b.endPoll(p)
	}
	for i := range b.pollers {
		b.pollers[i].close()
	}
	b.prepared.reset(b.layout)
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
	stats.QuestionsInFlight = b.inFlight.total
	return stats
}

// An inbox lists the inputs that have news. Sources write to it while they
// are locked, so it has a lock of its own.
type inbox struct {
	mu       sync.Mutex
	inputs   []*input
	draining bool
}

func (b *Bridge) notify(in *input) {
	b.inbox.mu.Lock()
	defer b.inbox.mu.Unlock()
	if b.inbox.inputs = append(b.inbox.inputs, in); !b.inbox.draining {
		b.inbox.draining = true
		go b.drain()
	}
}

func (b *Bridge) drain() {
	for more := true; more; {
		b.mu.Lock()
		// The first input of a packet wakes us before the others are listed.
		// Reading it waits for the packet's end, so a second round gets them,
		// and one packet makes one update.
		for range 2 {
			for _, in := range b.inbox.take() {
				in.read()
			}
		}
		b.unlock()

		b.inbox.mu.Lock()
		more = len(b.inbox.inputs) > 0
		b.inbox.draining = more
		b.inbox.mu.Unlock()
	}
}

func (i *inbox) take() []*input {
	i.mu.Lock()
	defer i.mu.Unlock()
	inputs := i.inputs
	i.inputs = nil
	return inputs
}

func (b *Bridge) unlock() {
	b.settle()
	b.mu.Unlock()
}

// settle frees the views that nobody uses and publishes the net changes of
// the others. Until then a record may go and come back without anyone seeing.
func (b *Bridge) settle() {
	for len(b.idle)+len(b.changed) > 0 {
		for i := 0; i < len(b.idle); i++ {
			b.idle[i].closeIfUnused()
		}
		b.idle = nil
		changed := b.changed
		b.changed = nil
		for _, v := range changed {
			v.publish()
		}
	}
}

func (v *view) publish() {
	v.listed = false
	if v.closed {
		return
	}
	if v.key.kind == addressesView {
		v.seekAddresses()
	}
	if v.outlet != nil && v.outlet.voucher != nil {
		v.seekIfVouched()
	}
	if v.outlet == nil {
		return
	}
	if v.outlet.alias != nil {
		v.tendAliases()
	}
	update := &lookup.Update{Changes: v.outlet.pending.Take(), Empty: v.isEmpty()}
	v.takeStatement(update)
	if len(update.Changes)+len(update.Current) == 0 || len(v.outlet.subscribers) == 0 {
		return
	}
	v.bridge().stats.Changes += uint64(len(update.Changes))
	for _, s := range v.outlet.subscribers {
		s.deliver(update)
	}
}
