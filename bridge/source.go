package bridge

import (
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// This file is the form in which other programs give the bridge a source. Inside,
// there is only [source.Source].

// A Source is where a zone's records come from. Its methods must not block.
type Source interface {
	// Watch follows q for a client that is hops relays away.
	Watch(q wire.Question, hops uint8, options mdns.WatchOptions) Watch
	// Reconfirm has a record verified.
	Reconfirm(r wire.Record, hops uint8) error
}

// A Watch follows one question, as an [mdns.Watch] does.
type Watch interface {
	// Take returns the news of whole packets: every watch that they changed has
	// been notified by then.
	Take() ([]wire.Change, mdns.Progress)
	// Hurry stands in for Demand, if it is no [Demander].
	Hurry()
	Close()
}

// A Demander is a [Watch] that can have its question asked afresh, as
// [mdns.Watch.Demand] describes.
type Demander interface {
	Demand(asker netip.Addr) time.Time
}

// A Checker is a [Watch] on a service that is told when a client resolves it, so
// that it can check, at its own rate, one that has been silent.
type Checker interface {
	Check()
}

// LinkSource returns the source for a local link.
func LinkSource(link *mdns.Link, verifier *reconfirm.Verifier) Source {
	return linkSource{source.Link{Cache: link, Verifier: verifier}}
}

type linkSource struct{ source.Link }

func (s linkSource) Reconfirm(r wire.Record, _ uint8) error {
	return s.Link.Reconfirm(r, source.Options{})
}

func (s linkSource) Watch(q wire.Question, _ uint8, options mdns.WatchOptions) Watch {
	return linkWatch{s.Cache.Watch(q, options), s.Verifier, q}
}

type linkWatch struct {
	*mdns.Watch
	verifier *reconfirm.Verifier
	question wire.Question
}

func (w linkWatch) Check() {
	if w.question.Type == dns.TypeSRV || w.question.Type == dns.TypeANY {
		w.verifier.Check(w.question)
	}
}

// sourcesOf returns z's sources in order.
func sourcesOf(z Zone) source.List {
	switch s := z.Source.(type) {
	case nil:
		return z.Sources
	case linkSource:
		return append(slices.Clip(z.Sources), s.Link)
	default:
		return append(slices.Clip(z.Sources), outsideSource{s})
	}
}

type outsideSource struct{ Source }

func (s outsideSource) Reconfirm(r wire.Record, o source.Options) error {
	return s.Source.Reconfirm(r, o.Hops)
}

func (outsideSource) Provenance(wire.Record) source.Provenance { return source.Provenance{} }

func (s outsideSource) Watch(q wire.Question, o source.Options) source.Watch {
	options := mdns.WatchOptions{Notify: o.Notify, Effort: o.Effort, Asker: o.Asker.Asker(), Statements: o.Statements}
	return outsideWatch{s.Source.Watch(q, o.Hops, options)}
}

type outsideWatch struct{ Watch }

func (w outsideWatch) Take() ([]wire.Change, source.Progress) {
	changes, p := w.Watch.Take()
	return changes, source.Progress{Progress: p}
}

func (w outsideWatch) Refresh(why reconfirm.Reason, asker fair.Party) time.Time {
	checker, canCheck := w.Watch.(Checker)
	demander, canDemand := w.Watch.(Demander)
	switch {
	case why == reconfirm.Wanted && canDemand:
		return demander.Demand(asker.Asker())
	case why == reconfirm.Wanted:
		w.Hurry()
	case canCheck:
		checker.Check()
	}
	return time.Time{}
}
