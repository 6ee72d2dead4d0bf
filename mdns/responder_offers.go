package mdns

import (
	"slices"

	"github.com/sdproxy/sdproxy/wire"
)

// An offer is a record that the responder answers with. There are several for
// every service on every link, so it is kept small.
type offer struct {
	*keyedRecord
	groups   int32 // zero: saying goodbye
	yielded  bool  // its last group lost its name
	since    instant
	lastSent [familyCount]instant
	planned  *multicastPlans // nil if there are none
}

const familyCount = 2

func (f family) index() int { return int(f - ipv4Family) }

func (o *offer) wasMulticast() bool { return o.lastSent != [len(o.lastSent)]instant{} }

// An offerTable finds offers by owner and by identity.
type offerTable struct {
	byOwner map[wire.Name][]*offer // by folded name
	// places has the index of each offer that lies past its owner's first few.
	places map[wire.Key]int
}

// searchedOffers is how many offers of one owner are found without an index.
const searchedOffers = 8

func newOfferTable() offerTable {
	return offerTable{byOwner: map[wire.Name][]*offer{}, places: map[wire.Key]int{}}
}

// place returns the index of an offer among those of its owner, or -1.
func (t *offerTable) place(named []*offer, key wire.Key) int {
	if len(named) > searchedOffers {
		if i, ok := t.places[key]; ok {
			return i
		}
		named = named[:searchedOffers]
	}
	return slices.IndexFunc(named, func(o *offer) bool { return o.key == key })
}

func (t *offerTable) find(owner wire.Name, key wire.Key) *offer {
	named := t.byOwner[owner]
	if i := t.place(named, key); i >= 0 {
		return named[i]
	}
	return nil
}

func (t *offerTable) add(o *offer) {
	named := t.byOwner[o.owner]
	if len(named) >= searchedOffers {
		t.places[o.key] = len(named)
	}
	t.byOwner[o.owner] = append(named, o)
}

// remove moves the owner's last offer into the place of o.
func (t *offerTable) remove(o *offer) {
	named := t.byOwner[o.owner]
	i, last := t.place(named, o.key), len(named)-1
	if last == 0 {
		delete(t.byOwner, o.owner)
		return
	}
	delete(t.places, o.key)
	delete(t.places, named[last].key)
	if searchedOffers <= i && i < last {
		t.places[named[last].key] = i
	}
	named[i] = named[last]
	named[last] = nil
	t.byOwner[o.owner] = named[:last]
}
