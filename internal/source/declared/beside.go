package declared

import (
	"errors"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// Beside returns a source with s's entries and a link's devices. Lists have
// both. Any other name is an entry's while that is up, so that a device with the
// same name is not listed twice, and cannot take the name over.
func (s *Source) Beside(link bridge.Source) bridge.Source { return pair{s, link} }

type pair struct {
	own  *Source
	link bridge.Source
}

func (p pair) Reconfirm(r wire.Record, hops uint8) error {
	return errors.Join(p.own.Reconfirm(r, hops), p.link.Reconfirm(r, hops))
}

func (p pair) Watch(q wire.Question, hops uint8, options mdns.WatchOptions) bridge.Watch {
	return &pairWatch{own: p.own.watch(q, options), link: p.link.Watch(q, hops, options)}
}

type pairWatch struct {
	own  *watch
	link bridge.Watch
	// For a question that is no list: the link's answers, and whether an entry hides them.
	devices   smallmap.Map[wire.Key, wire.Record]
	areHidden bool
}

func (w *pairWatch) Take() ([]wire.Change, mdns.Progress) {
	changes, progress, isDeclared := w.own.take()
	linkChanges, linkProgress := w.link.Take()
	isList := w.own.question.Type == dns.TypePTR
	if !isList {
		linkChanges = w.filter(linkChanges, isDeclared)
	}
	isAwaited := progress.Asked.IsZero()
	if !isAwaited && (isList || !isDeclared) {
		progress = linkProgress
	}
	// The bridge counts a record that comes twice, and shows it once.
	return append(changes, linkChanges...), progress
}

// filter returns what is to be seen of the link's changes.
func (w *pairWatch) filter(changes []wire.Change, hide bool) (seen []wire.Change) {
	if hide && !w.areHidden {
		seen = w.allDevices(true)
	}
	for _, c := range changes {
		if c.Removed {
			w.devices.Delete(c.Key())
		} else {
			w.devices.Set(c.Key(), c.Record)
		}
	}
	switch {
	case hide:
	case w.areHidden:
		seen = w.allDevices(false)
	default:
		seen = changes
	}
	w.areHidden = hide
	return seen
}

func (w *pairWatch) allDevices(removed bool) (changes []wire.Change) {
	for _, r := range w.devices.All() {
		changes = append(changes, wire.Change{Record: r, Removed: removed})
	}
	return changes
}

func (w *pairWatch) Hurry() { w.link.Hurry() }

// Demand implements [bridge.Demander].
func (w *pairWatch) Demand(asker netip.Addr) time.Time {
	link, ok := w.link.(bridge.Demander)
	if !ok || w.areHidden {
		return time.Time{}
	}
	return link.Demand(asker)
}

// Check implements [bridge.Checker].
func (w *pairWatch) Check() {
	w.own.Check()
	if link, ok := w.link.(bridge.Checker); ok {
		link.Check()
	}
}

func (w *pairWatch) Close() {
	w.own.Close()
	w.link.Close()
}
