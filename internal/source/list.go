package source

import (
	"errors"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A List is the sources of one zone, in order. Lists of services have the records
// of all. Any other name is hidden in the sources after one that owns it, so a
// device can neither double a declared printer nor take its name.
type List []Source

// Reconfirm implements [Source].
func (l List) Reconfirm(r wire.Record, o Options) (err error) {
	for _, s := range l {
		err = errors.Join(err, s.Reconfirm(r, o))
	}
	return err
}

// Provenance implements [Source].
func (l List) Provenance(r wire.Record) Provenance {
	for _, s := range l {
		if p := s.Provenance(r); p.IsDeclared || len(p.Senders) > 0 {
			return p
		}
	}
	return Provenance{}
}

// Watch implements [Source].
func (l List) Watch(q wire.Question, o Options) Watch {
	if len(l) == 1 {
		return l[0].Watch(q, o)
	}
	return &listWatch{first: l[0].Watch(q, o), rest: l[1:].Watch(q, o), isShared: q.Type == dns.TypePTR}
}

type listWatch struct {
	first, rest Watch
	isShared    bool
	// Unless it is shared: the answers of the rest, and whether first hides them.
	behind   smallmap.Map[wire.Key, wire.Record]
	isHidden bool
}

// Take may give a record twice. The bridge counts that, and shows it once.
func (w *listWatch) Take() ([]wire.Change, Progress) {
	changes, progress := w.first.Take()
	restChanges, restProgress := w.rest.Take()
	if !w.isShared {
		restChanges = w.filter(restChanges, progress.Owned)
	}
	// The question has got as far as the first source that is still to answer it.
	if !progress.Asked.IsZero() && !w.isHidden {
		progress = restProgress
	}
	return append(changes, restChanges...), progress
}

// filter returns what is to be seen of the rest's changes.
func (w *listWatch) filter(changes []wire.Change, hide bool) (seen []wire.Change) {
	if hide && !w.isHidden {
		seen = w.allBehind(true)
	}
	for _, c := range changes {
		if c.Removed {
			w.behind.Delete(c.Key())
		} else {
			w.behind.Set(c.Key(), c.Record)
		}
	}
	switch {
	case hide:
	case w.isHidden:
		seen = w.allBehind(false)
	default:
		seen = changes
	}
	w.isHidden = hide
	return seen
}

func (w *listWatch) allBehind(removed bool) (changes []wire.Change) {
	for _, r := range w.behind.All() {
		changes = append(changes, wire.Change{Record: r, Removed: removed})
	}
	return changes
}

func (w *listWatch) Refresh(why reconfirm.Reason, asker fair.Party) time.Time {
	due := w.first.Refresh(why, asker)
	if w.isHidden {
		return due
	}
	if later := w.rest.Refresh(why, asker); later.After(due) {
		return later
	}
	return due
}

func (w *listWatch) Close() {
	w.first.Close()
	w.rest.Close()
}
