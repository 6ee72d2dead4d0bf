package bridge

import (
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/offer"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// offers tells another proxy which zones it may see. ok is false for any other
// question. A joined zone is never offered, so proxies may join each other.
func (l *layout) offers(q wire.Question, client lookup.Client) (records []wire.Record, ok bool) {
	subject, ok := offer.Subject(q)
	if !ok {
		return nil, false
	}
	var origins []*origin
	switch z := l.zones[subject.Fold()]; {
	case subject.Equal(offer.Everything):
		for _, zone := range l.Zones {
			origins = append(origins, l.zones[zone.Domain.Fold()].origin)
		}
	case z != nil:
		origins = z.members
	default:
		return nil, false
	}
	for _, o := range origins {
		if o.Joined || dnssd.IsReverse(o.Domain) || l.scopeOf(o, client, true) == nil {
			continue
		}
		if r, fits := (offer.Offer{Domain: o.Domain, HostDomain: o.HostDomain, Subnets: o.Subnets}).Record(q); fits {
			records = append(records, r)
		}
	}
	return records, true
}
