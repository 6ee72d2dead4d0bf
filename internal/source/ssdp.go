package source

import (
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// WithSSDP is a link whose SSDP devices come from a source of their own, so that
// no device can pass for one by mDNS.
type WithSSDP struct{ Link, SSDP Source }

func (s WithSSDP) of(name wire.Name) Source {
	if dnssd.IsSSDPName(name) {
		return s.SSDP
	}
	return s.Link
}

// Watch implements [Source].
func (s WithSSDP) Watch(q wire.Question, o Options) Watch { return s.of(q.Name).Watch(q, o) }

// Reconfirm implements [Source].
func (s WithSSDP) Reconfirm(r wire.Record, o Options) error { return s.of(r.Name).Reconfirm(r, o) }

// Provenance implements [Source].
func (s WithSSDP) Provenance(r wire.Record) Provenance { return s.of(r.Name).Provenance(r) }
