package source

import (
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A Set is the records of one name, and the watches on them. The zero value is
// empty. The caller of its methods holds the lock of its [Owner].
type Set struct {
	records smallmap.Map[setKey, counted]
	watches []*SetWatch
}

type setKey struct {
	data   string
	rrtype uint16
}

// counted is a record and how often it has been added.
type counted struct {
	wire.Record
	times int32
}

// An Owner is the part of a source that fills one [Set].
type Owner interface {
	sync.Locker
	ProgressLocked(*SetWatch) Progress
	RefreshLocked(w *SetWatch, why reconfirm.Reason, asker fair.Party) time.Time
	// ClosedLocked is called when the watch has left the set.
	ClosedLocked(*SetWatch)
}

// Apply adds or removes a record. One that was added twice goes at the second removal.
func (s *Set) Apply(c wire.Change) {
	key := setKey{c.FoldedData(), c.Type}
	held, known := s.records.Get(key)
	switch {
	case !c.Removed && known:
		s.records.Set(key, counted{held.Record, held.times + 1})
	case !c.Removed:
		s.records.Set(key, counted{c.Record, 1})
		s.tell(c)
	case held.times > 1:
		s.records.Set(key, counted{held.Record, held.times - 1})
	case known:
		s.records.Delete(key)
		s.tell(wire.Change{Record: held.Record, Removed: true})
	}
}

// tell notifies even the watches of other types, for which the name may now be
// denied, or no longer.
func (s *Set) tell(c wire.Change) {
	for _, w := range s.watches {
		if w.Matches(c.Record) {
			w.pending.Apply(c)
		}
	}
	s.Notify()
}

// Notify tells the watches that their progress may have changed.
func (s *Set) Notify() {
	for _, w := range s.watches {
		w.Notify()
	}
}

// Records yields the records. The set must not change meanwhile.
func (s *Set) Records() iter.Seq[wire.Record] {
	return func(yield func(wire.Record) bool) {
		for _, held := range s.records.All() {
			if !yield(held.Record) {
				return
			}
		}
	}
}

// Len returns the number of records.
func (s *Set) Len() int { return s.records.Len() }

// IsWatched reports whether there is any watch.
func (s *Set) IsWatched() bool { return len(s.watches) > 0 }

// IsWanted reports whether a watch wants more than to overhear.
func (s *Set) IsWanted() bool {
	return slices.ContainsFunc(s.watches, func(w *SetWatch) bool { return w.Effort != Overhear })
}

// Watch follows one type.
func (s *Set) Watch(owner Owner, rrtype uint16, o Options) *SetWatch {
	w := &SetWatch{Type: rrtype, Effort: o.Effort, set: s, owner: owner, notify: o.Notify}
	for r := range s.Records() {
		if w.Matches(r) {
			w.pending.Apply(wire.Change{Record: r})
		}
	}
	s.watches = append(s.watches, w)
	return w
}

// A SetWatch is a [Watch] on a [Set].
type SetWatch struct {
	Effort Effort
	Type   uint16

	notified bool
	set      *Set
	owner    Owner
	notify   func()
	pending  wire.Diff
}

// Matches reports whether r is an answer. A CNAME is one for any type (RFC 8765 §2).
func (w *SetWatch) Matches(r wire.Record) bool {
	return w.Type == r.Type || w.Type == dns.TypeANY || r.Type == dns.TypeCNAME
}

// Notify is [Set.Notify] for one watch.
func (w *SetWatch) Notify() {
	if !w.notified && w.notify != nil {
		w.notified = true
		w.notify()
	}
}

// Take implements [Watch].
func (w *SetWatch) Take() ([]wire.Change, Progress) {
	w.owner.Lock()
	defer w.owner.Unlock()
	w.notified = false
	return w.pending.Take(), w.owner.ProgressLocked(w)
}

// Refresh implements [Watch].
func (w *SetWatch) Refresh(why reconfirm.Reason, asker fair.Party) time.Time {
	w.owner.Lock()
	defer w.owner.Unlock()
	return w.owner.RefreshLocked(w, why, asker)
}

// Close implements [Watch].
func (w *SetWatch) Close() {
	w.owner.Lock()
	defer w.owner.Unlock()
	if i := slices.Index(w.set.watches, w); i >= 0 {
		w.set.watches = slices.Delete(w.set.watches, i, i+1)
		w.owner.ClosedLocked(w)
	}
}

// Has reports whether r is in the set.
func (s *Set) Has(r wire.Record) bool {
	_, has := s.records.Get(setKey{r.FoldedData(), r.Type})
	return has
}
