package declared

import (
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A node is everything about one name. It is the [source.Owner] of its set.
type node struct {
	source.Set
	declared *Source
	name     wire.Name
	began    time.Time // when it was last watched
	// members may answer for it. The value says whether one has yet to be asked.
	members smallmap.Map[*member, bool]
	unasked int
}

func (s *Source) node(name wire.Name) *node {
	n := s.nodes[name.Fold()]
	if n == nil {
		n = &node{declared: s, name: name.Fold()}
		s.nodes[n.name] = n
	}
	return n
}

func (s *Source) prune(n *node) {
	if n.Len()+n.members.Len() == 0 && !n.IsWatched() && s.nodes[n.name] == n {
		delete(s.nodes, n.name)
	}
}

// list adds m, or notes its new state.
func (n *node) list(m *member) {
	was, _ := n.members.Get(m)
	n.members.Set(m, m.state == Unasked)
	n.countUnasked(was, m.state == Unasked)
}

func (n *node) unlist(m *member) {
	was, _ := n.members.Get(m)
	n.members.Delete(m)
	n.countUnasked(was, false)
}

func (n *node) countUnasked(was, is bool) {
	switch {
	case is && !was:
		n.unasked++
	case was && !is:
		n.unasked--
	}
	if !was || n.unasked > 0 {
		return
	}
	n.Notify()
	if n == n.declared.unnamed {
		for w := range n.declared.seekers {
			w.Notify()
		}
	}
}

func (n *node) wakeMembers() {
	for m := range n.members.Keys() {
		m.wake()
	}
}

// Watch implements [source.Source].
func (s *Source) Watch(q wire.Question, o source.Options) source.Watch {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.node(q.Name)
	wasWanted := n.IsWanted()
	w := n.Watch(n, q.Type, o)
	if !wasWanted {
		n.began = time.Now()
	}
	if o.Effort == source.Overhear {
		return w
	}
	if !wasWanted {
		n.wakeMembers()
	}
	if n.members.Len() == 0 && isPrinterInstance(q.Name) {
		s.seekers[w] = true
		if len(s.seekers) == 1 {
			s.unnamed.wakeMembers()
		}
	}
	return w
}

func (n *node) Lock()   { n.declared.mu.Lock() }
func (n *node) Unlock() { n.declared.mu.Unlock() }

// ProgressLocked counts the question as asked once every member that may answer
// it has had its say.
func (n *node) ProgressLocked(w *source.SetWatch) source.Progress {
	s, progress := n.declared, source.Progress{Owned: n.Len() > 0}
	isAwaited := n.unasked > 0 || !progress.Owned && s.seekers[w] && s.unnamed.unasked > 0
	if !isAwaited && (w.Type == dns.TypePTR || !n.isRetrying()) {
		progress.Asked, progress.Denied = n.began, w.Type != dns.TypePTR && !n.answers(w)
	}
	return progress
}

// isRetrying reports whether a member that is down is being contacted.
func (n *node) isRetrying() bool {
	for m := range n.members.Keys() {
		if m.state == Down && m.phase >= queued {
			return true
		}
	}
	return false
}

func (n *node) answers(w *source.SetWatch) bool {
	for r := range n.Records() {
		if w.Matches(r) {
			return true
		}
	}
	return false
}

// RefreshLocked leaves a list alone, as members that are wanted are asked often enough.
func (n *node) RefreshLocked(w *source.SetWatch, why reconfirm.Reason, _ fair.Party) time.Time {
	if w.Type == dns.TypePTR {
		return time.Time{}
	}
	isResolve := why == reconfirm.Resolved && (w.Type == dns.TypeSRV || w.Type == dns.TypeANY)
	for m := range n.members.Keys() {
		switch {
		case isResolve && time.Since(m.answered) >= reconfirm.Silence:
			m.doubt(why)
		case why == reconfirm.Wanted && m.state == Down && m.phase < queued && time.Since(m.asked) >= contactGap:
			m.beginContact()
		}
	}
	return time.Time{}
}

func (n *node) ClosedLocked(w *source.SetWatch) {
	delete(n.declared.seekers, w)
	n.declared.prune(n)
}

// Reconfirm implements [source.Source].
func (s *Source) Reconfirm(r wire.Record, _ source.Options) error {
	name := r.Name
	if r.Type == dns.TypePTR {
		name, _ = r.Target()
		if parsed, _ := dnssd.Parse(name, dnssd.Local); parsed.Shape != dnssd.Instance {
			return nil // a type is no one member's
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := s.nodes[name.Fold()]; n != nil {
		for m := range n.members.Keys() {
			m.doubt(reconfirm.Reconfirmed)
		}
	}
	return nil
}

// Provenance implements [source.Source].
func (s *Source) Provenance(r wire.Record) source.Provenance {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.nodes[r.Name.Fold()]
	return source.Provenance{IsDeclared: n != nil && n.Has(r)}
}
