// Package remote makes another proxy a source of records, by DNS Push. It
// relays as RFC 8765 §6.1 describes for a resolver.
package remote

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	maxRelayedDoubts = 256
	relayTimeout     = 10 * time.Second
	// DefaultRoom is half of the subscriptions that an upstream holds by default,
	// which leaves the rest to its other clients.
	DefaultRoom = 131072
)

// A Source follows the questions that someone here is asking, each once.
type Source struct {
	// A client for each number of hops. Questions that have come further never
	// share a subscription with those that have not, so no cycle of proxies
	// can hold itself up.
	clients [lookup.MaxHops]*pushclient.Client
	changed func(error)
	ctx     context.Context
	cancel  context.CancelFunc
	work    sync.WaitGroup

	mu            sync.Mutex
	follows       map[followKey]*follow
	doubts        map[wire.Key]bool
	room          room
	health        health
	subscriptions int
	former        *Source // see Succeed
}

type followKey struct {
	wire.Question
	hops uint8
}

type follow struct {
	key      followKey
	question wire.Question            // as it was first spelt
	upstream *pushclient.Subscription // nil while all watches only overhear, or there is no room
	ticket   *fair.Ticket[*follow]    // while it waits for room
	asker    fair.Party               // whose room it takes or waits for
	records  map[wire.Key]wire.Record
	watches  []*watch
	asked    time.Time
	relay    *relay
	checked  time.Time
}

type watch struct {
	source   *Source
	follow   *follow
	options  mdns.WatchOptions
	pending  wire.Diff
	notified bool
}

// New returns a source that connects when it is first watched. changed is
// called when the upstream is lost, and with nil when it is back.
func New(options pushclient.Options, changed func(error)) (*Source, error) {
	s := &Source{changed: changed, follows: map[followKey]*follow{}, doubts: map[wire.Key]bool{}}
	s.room.size = DefaultRoom
	s.health = health{live: map[*follow]struct{}{}, refusals: map[*follow]error{}}
	options.NoPolling = true // it could not be authenticated
	for i := range s.clients {
		var err error
		options.Hops = uint8(i + 1)
		s.clients[i], err = pushclient.New(options)
		if err != nil {
			return nil, err
		}
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s, nil
}

// SetRoom changes how many subscriptions may be held upstream. Those that are
// held already stay.
func (s *Source) SetRoom(size int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.room.size = size
	s.admitWaiting()
}

// Succeed has s start each question with the answers that former has to it, so
// that a change of settings removes nothing that is still there.
func (s *Source) Succeed(former *Source) {
	s.mu.Lock()
	defer s.mu.Unlock()
	former.mu.Lock()
	defer former.mu.Unlock()
	s.former, former.former = former, nil
}

// inherited returns the former source's answers.
func (s *Source) inherited(key followKey) []wire.Record {
	if s.former == nil {
		return nil
	}
	s.former.mu.Lock()
	defer s.former.mu.Unlock()
	if f := s.former.follows[key]; f != nil {
		return slices.Collect(maps.Values(f.records))
	}
	return nil
}

// Close ends the connections.
func (s *Source) Close() {
	s.cancel()
	for _, client := range s.clients {
		client.Close()
	}
	s.work.Wait()
}

// Watch implements [bridge.Source].
func (s *Source) Watch(q wire.Question, hops uint8, options mdns.WatchOptions) bridge.Watch {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := followKey{q.Fold(), hops}
	f := s.follows[key]
	if f == nil {
		f = &follow{key: key, question: q, records: map[wire.Key]wire.Record{}}
		s.follows[key] = f
	}
	w := &watch{source: s, follow: f, options: options}
	for _, r := range f.records {
		w.pending.Apply(wire.Change{Record: r})
	}
	f.watches = append(f.watches, w)
	if w.asks() {
		s.ask(f, fair.OfAsker(options.Asker))
	}
	return w
}

// ask has f subscribed to in asker's room, now or when there is some.
func (s *Source) ask(f *follow, asker fair.Party) {
	if f.upstream != nil || f.key.hops >= lookup.MaxHops {
		return
	}
	s.room.stopWaiting(f)
	f.asker = asker
	if !s.room.admits(asker) {
		s.room.wait(f)
		return
	}
	s.room.held.Add(asker)
	s.subscriptions++
	known := s.inherited(f.key)
	for _, r := range known {
		f.apply([]wire.Change{{Record: r}})
	}
	var upstream *pushclient.Subscription
	upstream = s.clients[f.key.hops].Resume(f.question, known, func(e pushclient.Event) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if f.upstream == upstream {
			s.handle(f, e)
		}
	})
	f.upstream = upstream
}

func (s *Source) admitWaiting() {
	for f := s.room.next(); f != nil; f = s.room.next() {
		s.ask(f, f.asker)
	}
}

func (s *Source) handle(f *follow, e pushclient.Event) {
	s.health.note(f, e)
	s.reportHealth()
	if e.State == pushclient.Live && f.asked.IsZero() {
		f.asked = time.Now()
	}
	f.apply(e.Changes)
	if e.State != pushclient.Live && len(f.records) == 0 {
		f.asked = time.Time{} // an empty answer would be a guess
	}
}

func (f *follow) apply(changes []wire.Change) {
	for _, c := range changes {
		if c.Removed {
			delete(f.records, c.Key())
		} else {
			f.records[c.Key()] = c.Record
		}
	}
	for _, w := range f.watches {
		for _, c := range changes {
			w.pending.Apply(c)
		}
		if !w.notified && w.options.Notify != nil {
			w.notified = true
			w.options.Notify()
		}
	}
}

func (w *watch) asks() bool { return w.options.Effort != mdns.Overhear }

func (w *watch) Take() ([]wire.Change, mdns.Progress) {
	w.source.mu.Lock()
	defer w.source.mu.Unlock()
	w.notified = false
	return w.pending.Take(), mdns.Progress{Asked: w.follow.asked}
}

// Hurry has nothing to do: Demand does the asking.
func (w *watch) Hurry() {}

func (w *watch) Close() {
	s, f := w.source, w.follow
	s.mu.Lock()
	defer s.mu.Unlock()
	f.watches = slices.DeleteFunc(f.watches, func(other *watch) bool { return other == w })
	if len(f.watches) == 0 {
		delete(s.follows, f.key)
	}
	if slices.ContainsFunc(f.watches, (*watch).asks) {
		return
	}
	if f.upstream == nil {
		s.room.stopWaiting(f)
		return
	}
	f.upstream.Close()
	f.upstream, f.asked = nil, time.Time{}
	s.subscriptions--
	s.health.forget(f)
	s.endRelay(f)
	s.room.held.Release(f.asker)
	s.admitWaiting()
	var gone []wire.Change
	for _, r := range f.records {
		gone = append(gone, wire.Change{Record: r, Removed: true})
	}
	f.apply(gone)
}

// Reconfirm implements [bridge.Source].
func (s *Source) Reconfirm(r wire.Record, hops uint8) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case hops >= lookup.MaxHops || s.doubts[r.Key()]:
		return nil
	case len(s.doubts) >= maxRelayedDoubts:
		return lookup.ErrBusy
	}
	s.doubts[r.Key()] = true
	s.work.Go(func() {
		ctx, cancel := context.WithTimeout(context.Background(), relayTimeout)
		defer cancel()
		_ = s.clients[hops].Reconfirm(ctx, r) // an outage removes the record by itself
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.doubts, r.Key())
	})
	return nil
}
