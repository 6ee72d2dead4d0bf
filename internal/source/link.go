package source

import (
	"errors"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// Link is the devices on a local link. Its names are in .local.
type Link struct {
	Cache    *mdns.Link
	Verifier *reconfirm.Verifier
}

// Watch implements [Source].
func (l Link) Watch(q wire.Question, o Options) Watch {
	w := l.Cache.Watch(q, mdns.WatchOptions{Notify: o.Notify, Effort: o.Effort, Asker: o.Asker.Asker(), Statements: o.Statements})
	if (q.Type == dns.TypeANY || slices.Contains(checkedTypes, q.Type)) && o.Effort != Overhear {
		return &checkedWatch{linkWatch{w}, l.Verifier, q}
	}
	return linkWatch{w}
}

// Reconfirm implements [Source].
func (l Link) Reconfirm(r wire.Record, o Options) error {
	err := l.Verifier.DoubtFor(r, o.Asker.Asker())
	if errors.Is(err, reconfirm.ErrBusy) {
		return errors.Join(lookup.ErrBusy, err)
	}
	return err
}

// Provenance implements [Source].
func (l Link) Provenance(r wire.Record) Provenance { return Provenance{Senders: l.Cache.Senders(r)} }

type linkWatch struct{ *mdns.Watch }

func (w linkWatch) Take() ([]wire.Change, Progress) {
	changes, p := w.Watch.Take()
	return changes, Progress{Progress: p}
}

func (w linkWatch) Refresh(why reconfirm.Reason, asker fair.Party) time.Time {
	if why != reconfirm.Wanted {
		return time.Time{}
	}
	return w.Demand(asker.Asker())
}

// checkedTypes say where a client will connect.
var checkedTypes = []uint16{dns.TypeSRV, dns.TypeA, dns.TypeAAAA}

// A checkedWatch is one that a resolve can put in doubt.
type checkedWatch struct {
	linkWatch
	verifier *reconfirm.Verifier
	question wire.Question
}

func (w *checkedWatch) Refresh(why reconfirm.Reason, asker fair.Party) time.Time {
	for _, rrtype := range checkedTypes {
		if why == reconfirm.Resolved && (w.question.Type == rrtype || w.question.Type == dns.TypeANY) {
			w.verifier.CheckFor(wire.Question{Name: w.question.Name, Type: rrtype}, asker.Asker())
		}
	}
	return w.linkWatch.Refresh(why, asker)
}
