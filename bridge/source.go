package bridge

import (
	"errors"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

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
	return linkSource{link, verifier}
}

type linkSource struct {
	link     *mdns.Link
	verifier *reconfirm.Verifier
}

func (s linkSource) Watch(q wire.Question, _ uint8, options mdns.WatchOptions) Watch {
	w := s.link.Watch(q, options)
	isService := q.Type == dns.TypeSRV || q.Type == dns.TypeANY
	if isService && options.Effort != mdns.Overhear {
		return &serviceWatch{w, s.verifier, q.Name}
	}
	return w
}

type serviceWatch struct {
	*mdns.Watch
	verifier *reconfirm.Verifier
	name     wire.Name
}

func (w *serviceWatch) Check() { w.verifier.Check(wire.Question{Name: w.name, Type: dns.TypeSRV}) }

func (s linkSource) Reconfirm(r wire.Record, _ uint8) error {
	err := s.verifier.Doubt(r)
	if errors.Is(err, reconfirm.ErrBusy) {
		return errors.Join(lookup.ErrBusy, err)
	}
	return err
}
