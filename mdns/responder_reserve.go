package mdns

import (
	"net/netip"
	"time"

	"github.com/sdproxy/sdproxy/wire"
)

// reservationLife is how long unanswered probes count, while the records are awaited.
const reservationLife = 2 * time.Second

// Reserve begins to probe for a name whose records are still being sought, so that
// a [Responder.Publish] in the next seconds has less to wait. Until then the probes
// propose nothing, so no host can lose a tie to them (§8.2), and nothing is answered.
// If another host has the name, the reservation ends and no function is called.
func (r *Responder) Reserve(name wire.Name, owner netip.Addr) {
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	if r.closed || r.names.claim(name.Fold()) != nil {
		return
	}
	c := &claim{content: newContent(Group{Name: name, Owner: owner}), reserved: true}
	r.names.setClaim(c.folded, c)
	r.beginProbing(c, 0)
}

// advanceReservation takes the two steps after the last probe: to wait, and to lapse.
func (r *Responder) advanceReservation(c *claim, now instant) {
	if c.probes > probeCount {
		r.drop(c, 0)
		return
	}
	c.probes++
	r.probing.schedule(c, now+reservationLife)
}

func (r *Responder) fillReservation(c *claim, published *content) {
	c.content, c.reserved = published, false
	if c.probes > probeCount {
		r.probing.schedule(c, r.link.now())
		r.wakeAt(c.at)
	}
}

// cancelReservations is for the records of another host.
func (r *Responder) cancelReservations(theirs []record) {
	for _, rr := range theirs {
		if c := r.names.claim(rr.Name.Fold()); c != nil && c.reserved && rr.TTL > 0 {
			r.drop(c, 0)
		}
	}
}
