package declared

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// A node is everything about one name.
type node struct {
	name    wire.Name
	records smallmap.Map[wire.Key, heldRecord]
	// entries may answer for it. The value says whether one has yet to be asked.
	entries smallmap.Map[*entry, bool]
	unasked int
	watches []*watch
	keepers int // watches that want more than to overhear
	// awaited are the watches on other names that wait for this node's entries.
	awaited smallmap.Map[*watch, struct{}]
}

// A heldRecord is a record and the number of services that have it.
type heldRecord struct {
	wire.Record
	holders int
}

func (s *Source) node(name wire.Name) *node {
	n := s.nodes[name.Fold()]
	if n == nil {
		n = &node{name: name.Fold()}
		s.nodes[n.name] = n
	}
	return n
}

func (s *Source) prune(n *node) {
	if n.records.Len()+n.entries.Len()+len(n.watches) == 0 && s.nodes[n.name] == n {
		delete(s.nodes, n.name)
	}
}

func (n *node) hold(r wire.Record) {
	held, known := n.records.Get(r.Key())
	if !known {
		held.Record = r
		n.tell(wire.Change{Record: r})
	}
	held.holders++
	n.records.Set(r.Key(), held)
}

func (n *node) release(r wire.Record) {
	held, _ := n.records.Get(r.Key())
	held.holders--
	if held.holders > 0 {
		n.records.Set(r.Key(), held)
		return
	}
	n.records.Delete(r.Key())
	n.tell(wire.Change{Record: held.Record, Removed: true})
}

// tell wakes even the watches of other types, for which the name may now be
// denied, or no longer.
func (n *node) tell(c wire.Change) {
	for _, w := range n.watches {
		if w.question.Matches(c.Record) {
			w.pending.Apply(c)
		}
		w.signal()
	}
}

// list adds e, or notes its new state.
func (n *node) list(e *entry) {
	was, _ := n.entries.Get(e)
	n.entries.Set(e, e.state == Unasked)
	n.countUnasked(was, e.state == Unasked)
}

func (n *node) unlist(e *entry) {
	was, _ := n.entries.Get(e)
	n.entries.Delete(e)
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
	for _, w := range slices.Concat(n.watches, slices.Collect(n.awaited.Keys())) {
		w.signal()
	}
}

func (n *node) wakeEntries() {
	for e := range n.entries.Keys() {
		e.wake()
	}
}

type watch struct {
	source   *Source
	node     *node
	question wire.Question
	options  mdns.WatchOptions
	began    time.Time
	pending  wire.Diff
	notified bool
}

// Watch implements [bridge.Source].
func (s *Source) Watch(q wire.Question, _ uint8, options mdns.WatchOptions) bridge.Watch {
	return s.watch(q, options)
}

func (s *Source) watch(q wire.Question, options mdns.WatchOptions) *watch {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.node(q.Name)
	w := &watch{source: s, node: n, question: q, options: options, began: time.Now()}
	for _, held := range n.records.All() {
		if q.Matches(held.Record) {
			w.pending.Apply(wire.Change{Record: held.Record})
		}
	}
	n.watches = append(n.watches, w)
	if options.Effort == mdns.Overhear {
		return w
	}
	n.keepers++
	if n.keepers == 1 {
		n.wakeEntries()
	}
	if n.entries.Len() == 0 && isPrinterInstance(q.Name) {
		s.seekers++
		s.unnamed.awaited.Set(w, struct{}{})
		if s.seekers == 1 {
			s.unnamed.wakeEntries()
		}
	}
	return w
}

func (w *watch) signal() {
	if !w.notified && w.options.Notify != nil {
		w.notified = true
		w.options.Notify()
	}
}

func (w *watch) isSeeker() bool {
	_, is := w.source.unnamed.awaited.Get(w)
	return is
}

func (w *watch) Take() ([]wire.Change, mdns.Progress) {
	changes, progress, _ := w.take()
	return changes, progress
}

// take also reports whether the name has records of any type. The question
// counts as asked once every entry that may answer it has had its say.
func (w *watch) take() (changes []wire.Change, progress mdns.Progress, exists bool) {
	s, n := w.source, w.node
	s.mu.Lock()
	defer s.mu.Unlock()
	w.notified, exists = false, n.records.Len() > 0
	isAwaited := n.unasked > 0 || !exists && w.isSeeker() && s.unnamed.unasked > 0
	if !isAwaited {
		progress = mdns.Progress{Asked: w.began, Denied: w.question.Type != dns.TypePTR && !w.hasAnswers()}
	}
	return w.pending.Take(), progress, exists
}

func (w *watch) hasAnswers() bool {
	for _, held := range w.node.records.All() {
		if w.question.Matches(held.Record) {
			return true
		}
	}
	return false
}

// Hurry has nothing to do: an entry that is wanted is asked often enough.
func (w *watch) Hurry() {}

// Check has a service contacted that a client resolves, if it has been silent.
func (w *watch) Check() {
	if w.question.Type != dns.TypeSRV && w.question.Type != dns.TypeANY {
		return
	}
	w.source.mu.Lock()
	defer w.source.mu.Unlock()
	for e := range w.node.entries.Keys() {
		if time.Since(e.answered) >= silentFor {
			e.beginDoubt(suspected)
		}
	}
}

func (w *watch) Close() {
	s, n := w.source, w.node
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.Index(n.watches, w)
	if i < 0 {
		return
	}
	n.watches = slices.Delete(n.watches, i, i+1)
	if w.options.Effort != mdns.Overhear {
		n.keepers--
	}
	if w.isSeeker() {
		s.seekers--
		s.unnamed.awaited.Delete(w)
	}
	s.prune(n)
}

// Reconfirm implements [bridge.Source].
func (s *Source) Reconfirm(r wire.Record, _ uint8) error {
	name := r.Name
	if r.Type == dns.TypePTR {
		name, _ = r.Target()
		if parsed, _ := dnssd.Parse(name, dnssd.Local); parsed.Shape != dnssd.Instance {
			return nil // a type is no one entry's
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := s.nodes[name.Fold()]; n != nil {
		for e := range n.entries.Keys() {
			e.beginDoubt(reconfirmed)
		}
	}
	return nil
}
