package mdns

import (
	"iter"
	"slices"

	"github.com/sdproxy/sdproxy/wire"
)

// An offer is a record that the responder answers with. There are several for
// every service on every link, so it is kept small.
type offer struct {
	*keyedRecord
	groups   int32 // zero: saying goodbye
	since    instant
	lastSent [familyCount]instant
	planned  *multicastPlans // nil if there are none
}

const familyCount = 2

func (f family) index() int { return int(f - ipv4Family) }

func (o *offer) wasMulticast() bool { return o.lastSent != [len(o.lastSent)]instant{} }

// A nameTable has a responder's claims and offers. It takes folded names.
type nameTable struct {
	byName map[wire.Name]*nameSlot
	// places has the index of each offer that lies past its name's first few.
	places map[recordID]int
}

// A nameSlot is what a responder has under one name: a claim, offers, or both.
type nameSlot struct {
	claim  *claim
	offers []*offer
}

// searchedOffers is how many offers of one name are found without an index.
const searchedOffers = 8

func newNameTable() nameTable {
	return nameTable{byName: map[wire.Name]*nameSlot{}, places: map[recordID]int{}}
}

func (t *nameTable) get(name wire.Name) nameSlot {
	if h := t.byName[name]; h != nil {
		return *h
	}
	return nameSlot{}
}

func (t *nameTable) set(name wire.Name, h nameSlot) {
	if h.claim == nil && len(h.offers) == 0 {
		delete(t.byName, name)
		return
	}
	stored := t.byName[name]
	if stored == nil {
		stored = new(nameSlot)
		t.byName[name] = stored
	}
	*stored = h
}

func (t *nameTable) claim(name wire.Name) *claim { return t.get(name).claim }

// setClaim takes nil to remove one.
func (t *nameTable) setClaim(name wire.Name, c *claim) { t.set(name, nameSlot{c, t.get(name).offers}) }

func (t *nameTable) claims() iter.Seq[*claim] {
	return func(yield func(*claim) bool) {
		for _, h := range t.byName {
			if h.claim != nil && !yield(h.claim) {
				return
			}
		}
	}
}

func (t *nameTable) offers() iter.Seq[*offer] {
	return func(yield func(*offer) bool) {
		for _, h := range t.byName {
			for _, o := range h.offers {
				if !yield(o) {
					return
				}
			}
		}
	}
}

// place returns the index of an offer among those of its name, or -1.
func (t *nameTable) place(offers []*offer, id recordID) int {
	if len(offers) > searchedOffers {
		if i, ok := t.places[id]; ok {
			return i
		}
		offers = offers[:searchedOffers]
	}
	return slices.IndexFunc(offers, func(o *offer) bool { return o.id == id })
}

func (t *nameTable) offer(name wire.Name, id recordID) *offer {
	offers := t.get(name).offers
	if i := t.place(offers, id); i >= 0 {
		return offers[i]
	}
	return nil
}

func (t *nameTable) addOffer(o *offer) {
	h := t.get(o.owner())
	if len(h.offers) >= searchedOffers {
		t.places[o.id] = len(h.offers)
	}
	h.offers = append(h.offers, o)
	t.set(o.owner(), h)
}

// removeOffer moves the name's last offer into the place of o.
func (t *nameTable) removeOffer(o *offer) {
	h := t.get(o.owner())
	i, last := t.place(h.offers, o.id), len(h.offers)-1
	moved := h.offers[last]
	delete(t.places, o.id)
	delete(t.places, moved.id)
	if searchedOffers <= i && i < last {
		t.places[moved.id] = i
	}
	h.offers[i] = moved
	h.offers = slices.Delete(h.offers, last, last+1)
	t.set(o.owner(), h)
}
