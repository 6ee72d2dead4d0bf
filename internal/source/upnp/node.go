package upnp

import (
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A node is everything about one name. It is the [source.Owner] of its set.
type node struct {
	source.Set
	source *Source
	name   wire.Name
	began  time.Time
	device *device // nil unless it is an instance that is shown
}

func (s *Source) node(name wire.Name) *node {
	n := s.nodes[name.Fold()]
	if n == nil {
		n = &node{source: s, name: name.Fold(), began: time.Now()}
		s.nodes[n.name] = n
	}
	return n
}

func (s *Source) apply(c wire.Change) {
	n := s.node(c.Name)
	n.Apply(c)
	n.prune()
}

func (n *node) prune() {
	if n.Len() > 0 {
		return
	}
	n.device = nil
	if !n.IsWatched() {
		delete(n.source.nodes, n.name)
	}
}

// deviceOf returns nil if no device has the instance.
func (s *Source) deviceOf(instance wire.Name) *device {
	if n := s.nodes[instance.Fold()]; n != nil {
		return n.device
	}
	return nil
}

// deviceBehind returns nil for a record that the source does not have.
func (s *Source) deviceBehind(r wire.Record) *device {
	if n := s.nodes[r.Name.Fold()]; n == nil || !n.Has(r) {
		return nil
	}
	if target, hasTarget := r.Target(); hasTarget {
		return s.deviceOf(target)
	}
	return s.deviceOf(r.Name)
}

// Watch implements [source.Source].
func (s *Source) Watch(q wire.Question, o source.Options) source.Watch {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.node(q.Name)
	return n.Watch(n, q.Type, o)
}

// Reconfirm implements [source.Source].
func (s *Source) Reconfirm(r wire.Record, _ source.Options) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if d := s.deviceBehind(r); d != nil {
		d.doubt(reconfirm.Reconfirmed)
	}
	return nil
}

// Provenance implements [source.Source].
func (s *Source) Provenance(r wire.Record) source.Provenance {
	s.mu.Lock()
	defer s.mu.Unlock()
	if d := s.deviceBehind(r); d != nil {
		return source.Provenance{Senders: []netip.Addr{d.at.Addr()}}
	}
	return source.Provenance{}
}

func (n *node) Lock()   { n.source.mu.Lock() }
func (n *node) Unlock() { n.source.mu.Unlock() }

// ProgressLocked counts every question as asked, since the source always listens.
func (n *node) ProgressLocked(w *source.SetWatch) (progress source.Progress) {
	progress.Asked = n.began
	if n.device != nil {
		progress.Sender = n.device.at.Addr()
		progress.Denied = !slices.ContainsFunc(slices.Collect(n.Records()), w.Matches)
	}
	return progress
}

// RefreshLocked gives nothing to wait for: what a search finds is pushed when it comes.
func (n *node) RefreshLocked(w *source.SetWatch, why reconfirm.Reason, _ fair.Party) time.Time {
	switch {
	case n.device == nil && why != reconfirm.Wanted:
	case n.Len() == 0:
		n.source.sweepUnlessWithin(newcomerGap)
	case n.device == nil:
		n.source.sweepUnlessWithin(demandGap)
	case why == reconfirm.Resolved && w.Type != dns.TypeTXT && time.Since(n.device.heard) >= reconfirm.Silence:
		n.device.doubt(why)
	}
	return time.Time{}
}

func (n *node) ClosedLocked(*source.SetWatch) { n.prune() }
