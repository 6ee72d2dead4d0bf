package mdns

import (
	"net/netip"
	"slices"
	"time"
	"unique"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/wire"
)

// Effort is what a [Watch] makes the link send.
type Effort int

const (
	// Discover queries for answers and keeps them fresh.
	Discover Effort = iota
	// Maintain keeps fresh the answers that turn up.
	Maintain
	// Overhear sends nothing.
	Overhear
)

// WatchOptions configures a [Watch].
type WatchOptions struct {
	// Notify is called when Take has something new to return. The link is
	// locked during the call, so it must neither block nor use the link.
	Notify func()
	Effort Effort
	// Asker is whose turn the queries use. Its zone, if it has one, names its
	// network. Networks share the query rate equally, and then their askers do.
	Asker netip.Addr
	// Statements asks for [Progress.Statement], and for Notify when there is one.
	Statements bool
}

// Progress says how far the link has got with a question.
type Progress struct {
	// Asked is when the question first went out. It is zero until then, and
	// stays so while the cache has the whole answer.
	Asked time.Time
	// Denied is set if the name's owner says that it has no such type.
	Denied bool
	// Queued is set while a query for it waits for the link's budget.
	Queued bool
	// Statement, if not nil, is the latest since the last Take.
	Statement *Statement
	// Sender is the source address of one of the cached answers, if there is any.
	Sender netip.Addr
}

// A Watch follows the answers to one question. All watches of a question
// share one continuous query, which ends with the last of them.
type Watch struct {
	link       *Link
	set        *rrset
	notify     func()
	pending    *news
	effort     Effort
	notified   bool
	statements bool
}

// news is what a watch has yet to take.
type news struct {
	changes   wire.Diff
	statement *Statement
}

// Watch starts to follow q. The first [Watch.Take] returns what is cached.
func (l *Link) Watch(q wire.Question, options WatchOptions) *Watch {
	l.mu.Lock()
	defer l.rescheduleAndUnlock()
	set := l.rrset(q)
	w := &Watch{link: l, set: set, notify: options.Notify, effort: options.Effort, statements: options.Statements}
	for e := range set.node.answers(q.Type) {
		w.add(wire.Change{Record: e.Record})
	}
	if set == l.heardLists() {
		for _, list := range l.lists {
			w.add(wire.Change{Record: list.ptr})
		}
	}
	isFirstToSeek := w.effort == Discover && !set.isSought()
	set.watches = append(set.watches, w)
	if isFirstToSeek {
		l.stats.Questions++
		set.asker = unique.Make(fair.OfAsker(options.Asker))
		l.beginSeries(set)
	}
	return w
}

// Take returns the net changes since the last call.
func (w *Watch) Take() (changes []wire.Change, progress Progress) {
	w.link.mu.Lock()
	defer w.link.mu.Unlock()
	if w.pending != nil {
		changes, progress.Statement = w.pending.changes.Take(), w.pending.statement
		w.pending = nil
	}
	w.notified = false
	if w.set.firstSent != 0 {
		progress.Asked = w.link.epoch.Add(w.set.firstSent)
	}
	progress.Denied, progress.Queued = w.set.denied(), w.set.isQueued()
	if w.set.members.len() > 0 {
		progress.Sender = w.set.members.at(0).sender.Value()
	}
	return changes, progress
}

// Hurry is [Watch.Demand] in the turn of whoever began the query.
func (w *Watch) Hurry() {
	w.link.mu.Lock()
	asker := w.set.asker
	w.link.mu.Unlock()
	if w.effort == Discover {
		w.Demand(asker.Value().Asker())
	}
}

// Close ends the watch. Notify is not called afterwards.
func (w *Watch) Close() {
	l, set := w.link, w.set
	l.mu.Lock()
	defer l.rescheduleAndUnlock()
	i := slices.Index(set.watches, w)
	if i < 0 {
		return
	}
	set.watches, w.pending = slices.Delete(set.watches, i, i+1), nil
	if w.effort == Discover && !set.isSought() {
		l.stats.Questions--
		l.endSeries(set)
	}
	l.prune(set)
}

func (w *Watch) news() *news {
	if w.pending == nil {
		w.pending = new(news)
	}
	return w.pending
}

func (w *Watch) add(c wire.Change) { w.news().changes.Apply(c) }

func (w *Watch) state(s Statement) {
	pending := w.news()
	s.Announced = s.Announced || pending.statement != nil && pending.statement.Announced
	pending.statement = &s
	w.signal()
}

func (w *Watch) signal() {
	if !w.notified && w.notify != nil {
		w.notified = true
		w.notify()
	}
}

func (set *rrset) signal() {
	for _, w := range set.watches {
		w.signal()
	}
}

// publish tells the watches that e came or went.
func (e *cached) publish(removed bool) {
	n := e.set.node
	if n.has(dns.TypeNSEC) || e.Type == dns.TypeNSEC {
		for _, set := range n.sets.All() {
			set.signal() // what is denied may have changed
		}
	}
	for _, set := range [...]*rrset{e.set, n.set(dns.TypeANY)} {
		if set == nil || e.Type == dns.TypeNSEC {
			continue
		}
		for _, w := range set.watches {
			w.add(wire.Change{Record: e.Record, Removed: removed})
			w.signal()
		}
	}
}

// Lookup returns the cached answers to q and sends nothing.
func (l *Link) Lookup(q wire.Question) []wire.Record {
	l.mu.Lock()
	defer l.mu.Unlock()
	var records []wire.Record
	for e := range l.nodes[q.Name.Fold()].answers(q.Type) {
		records = append(records, e.Record)
	}
	return records
}

// Senders returns the addresses from which a cached record came first and last.
func (l *Link) Senders(r wire.Record) []netip.Addr {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.find(r)
	if e == nil {
		return nil
	}
	return slices.Compact([]netip.Addr{e.sender.Value(), e.latest.Value()})
}

// Hosts returns the names that have addresses in the cache, in no order. It
// sends no query.
func (l *Link) Hosts() (hosts []wire.Name) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, n := range l.nodes {
		if n.hasAddress() {
			hosts = append(hosts, n.name)
		}
	}
	return hosts
}
