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
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	maxRelayedDoubts = 256
	relayTimeout     = 10 * time.Second
)

// A Source follows the questions that someone here is asking, each once.
type Source struct {
	// A client for each number of hops. Questions that have come further never
	// share a subscription with those that have not, so no cycle of proxies
	// can hold itself up.
	clients [lookup.MaxHops]*pushclient.Client
	changed func(error)
	work    sync.WaitGroup

	mu      sync.Mutex
	follows map[followKey]*follow
	doubts  map[wire.Key]bool
	status  Status
	former  *Source // see Succeed
}

// Status describes a source.
type Status struct {
	Subscriptions int
	// Err is why the last subscription that had news is not live.
	Err error
}

type followKey struct {
	wire.Question
	hops uint8
}

type follow struct {
	key      followKey
	upstream *pushclient.Subscription // nil while all watches only overhear
	records  map[wire.Key]wire.Record
	watches  []*watch
	asked    time.Time
	relay    *relay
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
	options.NoPolling = true // it could not be authenticated
	for i := range s.clients {
		var err error
		options.Hops = uint8(i + 1)
		if s.clients[i], err = pushclient.New(options); err != nil {
			return nil, err
		}
	}
	return s, nil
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
	for _, client := range s.clients {
		client.Close()
	}
	s.work.Wait()
}

// Status returns the present state.
func (s *Source) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.status
}

// Watch implements [bridge.Source].
func (s *Source) Watch(q wire.Question, hops uint8, options mdns.WatchOptions) bridge.Watch {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := followKey{q.Fold(), hops}
	f := s.follows[key]
	if f == nil {
		f = &follow{key: key, records: map[wire.Key]wire.Record{}}
		s.follows[key] = f
	}
	w := &watch{source: s, follow: f, options: options}
	for _, r := range f.records {
		w.pending.Apply(wire.Change{Record: r})
	}
	f.watches = append(f.watches, w)
	if w.asks() && f.upstream == nil && hops < lookup.MaxHops {
		known := s.inherited(key)
		for _, r := range known {
			f.apply([]wire.Change{{Record: r}})
		}
		var upstream *pushclient.Subscription
		upstream = s.clients[hops].Resume(q, known, func(e pushclient.Event) {
			s.mu.Lock()
			defer s.mu.Unlock()
			if f.upstream == upstream {
				s.handle(f, e)
			}
		})
		f.upstream = upstream
		s.status.Subscriptions++
	}
	return w
}

func (s *Source) handle(f *follow, e pushclient.Event) {
	if (e.Err == nil) != (s.status.Err == nil) {
		s.changed(e.Err)
	}
	s.status.Err = e.Err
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
	if f.watches = slices.DeleteFunc(f.watches, func(other *watch) bool { return other == w }); len(f.watches) == 0 {
		delete(s.follows, f.key)
	}
	if f.upstream == nil || slices.ContainsFunc(f.watches, (*watch).asks) {
		return
	}
	f.upstream.Close()
	f.endRelay()
	f.upstream, f.asked = nil, time.Time{}
	s.status.Subscriptions--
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
