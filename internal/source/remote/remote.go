// Package remote makes another proxy a source of records, by DNS Push. It
// relays as RFC 8765 §6.1 describes for a resolver.
package remote

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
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
	// Questions that have come further never share a subscription with those that
	// have not, so no cycle of proxies can hold itself up. A client connects when
	// it is first used.
	clients map[source.Relay]*pushclient.Client
	changed func(error)
	ctx     context.Context
	cancel  context.CancelFunc
	work    sync.WaitGroup

	mu            sync.Mutex
	follows       map[followKey]*follow
	doubts        map[wire.Key]bool
	doubters      fair.Quota
	room          room
	health        health
	subscriptions int
	former        *Source // see Succeed
}

// New returns a source that connects when it is first watched. changed is
// called when the upstream is lost, and with nil when it is back.
func New(options pushclient.Options, changed func(error)) (*Source, error) {
	s := &Source{changed: changed, clients: map[source.Relay]*pushclient.Client{}, follows: map[followKey]*follow{}, doubts: map[wire.Key]bool{}}
	s.room.size = DefaultRoom
	s.health.refusals = map[*follow]error{}
	options.NoPolling = true // it could not be authenticated
	for hops := range uint8(lookup.MaxHops) {
		for _, purpose := range []lookup.Purpose{lookup.Use, lookup.Copy, lookup.Look} {
			options.Hops, options.Purpose = hops+1, purpose
			client, err := pushclient.New(options)
			if err != nil {
				return nil, err
			}
			s.clients[source.Relay{Hops: hops, Purpose: purpose}] = client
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
	s.admitWaitingLocked()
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
		return slices.Collect(f.Records())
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

// Reconfirm implements [source.Source].
func (s *Source) Reconfirm(r wire.Record, o source.Options) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case o.Hops >= lookup.MaxHops || s.doubts[r.Key()]:
		return nil
	case !s.doubters.Take(o.Asker, fair.Limit{Total: maxRelayedDoubts, Few: 4}):
		return lookup.ErrBusy
	}
	s.doubts[r.Key()] = true
	s.work.Go(func() {
		ctx, cancel := context.WithTimeout(context.Background(), relayTimeout)
		defer cancel()
		_ = s.clients[o.Relay].Reconfirm(ctx, r) // an outage removes the record by itself
		s.doubters.Release(o.Asker)
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.doubts, r.Key())
	})
	return nil
}

// Provenance implements [source.Source]. DNS Push does not carry it.
func (s *Source) Provenance(wire.Record) source.Provenance { return source.Provenance{} }
