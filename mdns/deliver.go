package mdns

import (
	"net/netip"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// announcements is how often a new record, or a goodbye, is sent (§8.3).
const announcements = 2

// A delivery is one record on its way to one destination.
type delivery struct {
	offer  *offer
	family family
	to     netip.AddrPort
}

// A plan says when a delivery is made.
type plan struct {
	due           instant
	announcements int // still to be made unasked
	asker         netip.Addr
	awaitsKnown   bool // only asker wants it, and may yet say that it has it
}

func (r *Responder) schedule(d delivery, p plan) {
	if earlier := r.plans[d]; earlier != nil {
		p.due, p.announcements = min(p.due, earlier.due), max(p.announcements, earlier.announcements)
		p.awaitsKnown = p.awaitsKnown && earlier.awaitsKnown && p.asker == earlier.asker
	}
	r.plans[d] = &p
	r.wakeAt(p.due)
}

// announce sends o unasked, or its goodbye if no group holds it.
func (r *Responder) announce(o *offer, delay time.Duration) {
	now := r.link.now()
	for _, socket := range r.sockets() {
		f := familyOf(socket)
		d := delivery{o, f, multicast}
		delete(r.plans, d)
		r.schedule(d, plan{due: max(now+delay, o.lastSent[f]+repeatGap), announcements: announcements})
	}
}

// deliver makes the deliveries that are due by the given time.
func (r *Responder) deliver(by instant) {
	type destination struct {
		family family
		to     netip.AddrPort
	}
	now := r.link.now()
	due := map[destination][]*offer{}
	for d, p := range r.plans {
		if p.due > by {
			r.wakeAt(p.due)
			continue
		}
		if p.announcements--; p.announcements > 0 {
			p.due = now + repeatGap
			r.wakeAt(p.due)
		} else {
			delete(r.plans, d)
			r.forgetIfDone(d.offer)
		}
		if d.offer.groups > 0 || d.to == multicast && !r.heldByDevice(d.offer) {
			due[destination{d.family, d.to}] = append(due[destination{d.family, d.to}], d.offer)
		}
	}
	for _, socket := range r.sockets() {
		for dest, offers := range due {
			if dest.family == familyOf(socket) {
				r.respond(socket, dest.to, offers, now)
			}
		}
	}
}

// heldByDevice reports whether a goodbye for o would hit a real device's record.
func (r *Responder) heldByDevice(o *offer) bool {
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	e := r.link.find(o.Record)
	// One that was last heard before we spoke has been left behind by the
	// device that we stand for.
	return r.options.Proxy && e != nil && !e.leaving && (e.received >= o.since || o.Name.Equal(dnssd.LocalTypes))
}

func (r *Responder) respond(socket Socket, to netip.AddrPort, offers []*offer, now instant) {
	offers = slices.Concat(r.wholeSets(offers)...)
	f := familyOf(socket)
	add := func(d *draft, o *offer, section *uint16) bool {
		rr := o.record
		if o.groups == 0 {
			rr.TTL, rr.flush = 0, false
		}
		added := d.record(rr, section)
		if added && to == multicast {
			o.lastSent[f] = now
		}
		return added
	}
	for len(offers) > 0 {
		d := r.newDraft(wire.FlagResponse|wire.FlagAuthoritative, socket.Room())
		n := 0
		for n < len(offers) && add(d, offers[n], &d.header.Answers) {
			n++
		}
		if n == 0 { // §17: a record that needs fragments travels alone
			d, n = r.newDraft(d.header.Flags, maxPacketLen), 1
			add(d, offers[0], &d.header.Answers)
			d.Limit = len(d.Bytes())
		}
		for _, set := range r.wholeSets(r.additionalsFor(offers[:n])) {
			size, recent := 0, false
			for _, o := range set {
				size, recent = size+o.Len(), recent || now-o.lastSent[f] < repeatGap
			}
			if len(d.Bytes())+size <= d.Limit && (to != multicast || !recent) {
				for _, o := range set {
					add(d, o, &d.header.Additionals)
				}
			}
		}
		r.link.send(socket, r.finish(d), to)
		offers = offers[n:]
	}
}

// wholeSets groups offers by name and type. A unique set gets all its members,
// as the cache-flush bit would remove those left out (§10.2).
func (r *Responder) wholeSets(offers []*offer) (sets [][]*offer) {
	seen := map[wire.Question]bool{}
	for _, o := range offers {
		if q := o.Question().Fold(); !o.flush || o.groups == 0 {
			sets = append(sets, []*offer{o})
		} else if !seen[q] {
			seen[q], sets = true, append(sets, r.matching(o.Name, o.Type))
		}
	}
	return sets
}

// newDraft leaves room for what finish adds.
func (r *Responder) newDraft(flags uint16, room int) *draft {
	return newDraft(flags, room-mirrorMark.Len())
}

func (r *Responder) finish(d *draft) []byte {
	if r.options.Proxy {
		d.Limit += mirrorMark.Len()
		d.record(record{Record: mirrorMark}, &d.header.Additionals)
	}
	return d.finish()
}
