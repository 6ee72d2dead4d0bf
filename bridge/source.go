package bridge

import (
	"errors"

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
	// Take returns the news. It waits for the end of a packet that is being applied.
	Take() ([]wire.Change, mdns.Progress)
	Hurry()
	Close()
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
