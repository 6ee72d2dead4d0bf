package remote

import (
	"maps"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/offer"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// maxOffers bounds the zones that one upstream can bring about here.
const maxOffers = 1024

// Offers follows which zones the upstream lets us see. It is for one goroutine.
type Offers struct {
	watch  source.Watch
	byData map[string]offer.Offer
}

// Offers follows the members of a merge, or [offer.Everything]. notify is called
// when the list may have changed, and must not block.
func (s *Source) Offers(merge wire.Name, notify func()) *Offers {
	// As a mirror would ask, so that an idle join keeps one session alive.
	options := source.Options{Notify: notify, Effort: source.Maintain, Relay: source.Relay{Purpose: lookup.Copy}}
	return &Offers{s.Watch(offer.Question(merge), options), map[string]offer.Offer{}}
}

// List returns the present offers in a steady order.
func (o *Offers) List() (offers []offer.Offer) {
	changes, _ := o.watch.Take()
	for _, c := range changes {
		if c.Removed {
			delete(o.byData, c.Data)
		}
	}
	for _, c := range changes {
		if offered, ok := offer.Parse(c.Record); ok && !c.Removed && len(o.byData) < maxOffers {
			o.byData[c.Data] = offered
		}
	}
	for _, data := range slices.Sorted(maps.Keys(o.byData)) {
		offers = append(offers, o.byData[data])
	}
	slices.SortStableFunc(offers, func(a, b offer.Offer) int { return strings.Compare(a.Domain.String(), b.Domain.String()) })
	return offers
}

// Close stops following.
func (o *Offers) Close() { o.watch.Close() }
