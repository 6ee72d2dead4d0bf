package remote

import (
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

type followKey struct {
	wire.Question // folded
	source.Relay
}

// A follow is one question that is watched here. It is the [source.Owner] of its set.
type follow struct {
	source.Set
	remote   *Source
	key      followKey
	name     wire.Name                // as it was first spelt
	upstream *pushclient.Subscription // nil while all watches only overhear, or there is no room
	asker    fair.Party               // whose room it takes or waits for
	ticket   *fair.Ticket[*follow]    // while it waits
	asked    time.Time
	relay    *relay // nil until the first
	isLive   bool
}

// Watch implements [source.Source].
func (s *Source) Watch(q wire.Question, o source.Options) source.Watch {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := followKey{q.Fold(), o.Relay}
	f := s.follows[key]
	if f == nil {
		f = &follow{remote: s, key: key, name: q.Name}
		s.follows[key] = f
	}
	w := f.Watch(f, q.Type, o)
	if o.Effort != source.Overhear {
		f.subscribeLocked(o.Asker)
	}
	return w
}

func (f *follow) Lock()   { f.remote.mu.Lock() }
func (f *follow) Unlock() { f.remote.mu.Unlock() }

func (f *follow) ProgressLocked(*source.SetWatch) source.Progress {
	return source.Progress{Progress: mdns.Progress{Asked: f.asked}}
}

// subscribeLocked does so in asker's room, now or when there is some.
func (f *follow) subscribeLocked(asker fair.Party) {
	s := f.remote
	if f.upstream != nil || f.key.Hops >= lookup.MaxHops {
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
		f.Apply(wire.Change{Record: r})
	}
	var upstream *pushclient.Subscription
	upstream = s.clients[f.key.Relay].Resume(wire.Question{Name: f.name, Type: f.key.Type}, known, func(e pushclient.Event) {
		f.Lock()
		defer f.Unlock()
		if f.upstream == upstream {
			f.handleLocked(e)
		}
	})
	f.upstream = upstream
}

func (s *Source) admitWaitingLocked() {
	for f := s.room.next(); f != nil; f = s.room.next() {
		f.subscribeLocked(f.asker)
	}
}

func (f *follow) handleLocked(e pushclient.Event) {
	f.remote.health.note(f, e)
	f.remote.reportHealth()
	for _, c := range e.Changes {
		f.Apply(c)
	}
	switch {
	case f.isLive && f.asked.IsZero():
		f.asked = time.Now()
	case !f.isLive && f.Len() == 0:
		f.asked = time.Time{} // an empty answer would be a guess
	}
	f.Notify()
}

func (f *follow) ClosedLocked(*source.SetWatch) {
	s := f.remote
	if !f.IsWatched() {
		delete(s.follows, f.key)
	}
	if f.IsWanted() {
		return
	}
	s.room.stopWaiting(f)
	if f.upstream == nil {
		return
	}
	f.upstream.Close()
	f.upstream, f.asked = nil, time.Time{}
	s.subscriptions--
	s.health.forget(f)
	f.endRelayLocked()
	s.room.held.Release(f.asker)
	s.admitWaitingLocked()
	for _, r := range slices.Collect(f.Records()) {
		f.Apply(wire.Change{Record: r, Removed: true})
	}
}
