package mdns

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// Probing (§8.1) and conflicts (§9).
const (
	probeCount    = 3
	probeInterval = 250 * time.Millisecond
	// probeSlack is how late a probe may go out and still count as on time.
	probeSlack = 25 * time.Millisecond
	// hurriedSpread replaces the first random wait while a one-shot asker, which
	// may listen for only a second, is waiting.
	hurriedSpread = 20 * time.Millisecond

	conflictBurst   = 15
	conflictWindow  = 10 * time.Second
	conflictPenalty = 5 * time.Second

	// yieldDelay holds a proxy's goodbyes back until the device that took the
	// name has finished probing, and has announced which records it shares.
	yieldDelay = 2 * time.Second
)

// A loss is a name that another host has.
type loss struct {
	name      wire.Name
	announced bool
}

func (r *Responder) beginProbing(c *claim, wait time.Duration) {
	if len(c.Unique) == 0 {
		r.establish(c)
		return
	}
	now := r.link.now()
	if len(r.conflicts) == conflictBurst && now-r.conflicts[0] <= conflictWindow {
		wait = conflictPenalty
	}
	// Names that begin together share their packets.
	if r.probeRound <= now {
		spread := probeInterval
		if len(r.oneShots) > 0 {
			spread = hurriedSpread
		}
		r.probeRound = now + spread/10 + rand.N(spread*9/10)
	}
	c.probes = 0
	r.probing.schedule(c, r.probeRound+wait)
	r.wakeAt(c.at)
}

func (r *Responder) noteConflict() {
	if len(r.conflicts) == conflictBurst {
		r.conflicts = slices.Delete(r.conflicts, 0, 1)
	}
	r.conflicts = append(r.conflicts, r.link.now())
}

// establishDue establishes the names whose probes have gone unanswered.
func (r *Responder) establishDue(now instant) (won []wire.Name) {
	for r.probing.next() <= now && r.probing[0].probes == probeCount {
		c := r.probing[0]
		r.establish(c)
		won = append(won, c.Name)
	}
	return won
}

func (r *Responder) isProbeDue(now instant) bool {
	return len(r.link.sockets) > 0 && r.probing.next() <= now && r.probing[0].probes < probeCount
}

// nextProbe probes for as many of the names that are due as fit a packet. It
// asks by multicast, not QU, because another responder on this host may be the
// one that gets unicast packets (§15.1).
func (r *Responder) nextProbe(now instant) (packets []outgoing) {
	var claims []*claim
	room := r.link.packetRoom() - wire.HeaderLen - mirrorMark.Len() - r.link.tracer.Len()
	for r.isProbeDue(now) {
		c := r.probing[0]
		room -= c.Name.Len() + 4
		for _, rr := range c.Unique {
			room -= rr.Len()
		}
		if room < 0 && len(claims) > 0 {
			break
		}
		// A late probe keeps to its round's beat, so that a service and its
		// host still finish together.
		rounds := 1 + (now-c.at+probeInterval-probeSlack)/probeInterval
		c.probes++
		r.probing.schedule(c, c.at+rounds*probeInterval)
		claims = append(claims, c)
	}
	d := newDraft(0, maxPacketLen-mirrorMark.Len())
	for _, c := range claims {
		d.question(wire.Question{Name: c.Name, Type: dns.TypeANY})
	}
	for _, c := range claims {
		for i, rr := range c.Unique {
			d.record(record{Record: rr}, &d.header.Authorities)
			r.noteCopy(c.records[i].id.Value(), rr.TTL)
		}
	}
	if r.options.Proxy && r.link.copies != nil {
		d.record(record{Record: r.link.tracer}, &d.header.Additionals)
	}
	data := r.finish(d)
	for _, socket := range r.link.sockets {
		packets = append(packets, outgoing{socket, data, multicast})
	}
	return packets
}

// hearProbe handles another host's proposed records.
func (r *Responder) hearProbe(m *message) (lost []loss) {
	proposed := map[*claim][]wire.Record{}
	for _, rr := range m.authorities {
		if c := r.names.claim(rr.Name.Fold()); c != nil && len(c.Unique) > 0 {
			proposed[c] = append(proposed[c], rr.Record)
		}
	}
	for c, theirs := range proposed {
		switch {
		case r.options.Proxy && !m.mirrored:
			lost = append(lost, r.lose(c))
		case c.isProbing() && compareProposals(c.Unique, theirs) < 0:
			r.beginProbing(c, time.Second) // §8.2
		}
	}
	return lost
}

// hearResponse handles another host's answers.
func (r *Responder) hearResponse(m *message, f family) (lost []loss) {
	records := slices.Concat(m.answers, m.authorities, m.additionals)
	for _, rr := range records {
		c := r.names.claim(rr.Name.Fold())
		contested := c != nil && len(c.Unique) > 0 && rr.TTL > 0
		if contested && r.options.Proxy && !m.mirrored {
			lost = append(lost, r.lose(c))
			continue
		}
		if o := r.offerOf(rr.Record); o != nil {
			r.hearOwnRecord(o, rr.TTL, f)
			continue
		}
		if !contested || rr.Type == dns.TypeNSEC || c.has(rr) {
			continue
		}
		if m.mirrored && r.options.Proxy && c.sameDevice(rr, records) {
			continue
		}
		switch {
		case c.isProbing() && c.probes > 0:
			lost = append(lost, r.lose(c))
		case !c.isProbing() && slices.ContainsFunc(c.Unique, rr.Question().Matches):
			r.noteConflict()
			r.beginProbing(c, 0)
		}
	}
	return lost
}

func (c *claim) has(rr record) bool {
	return slices.ContainsFunc(c.Unique, func(own wire.Record) bool { return own.Key() == rr.Key() })
}

// sameDevice reports whether another proxy's differing record is only an older
// or newer view of what c stands for. One of the two may have missed a packet.
func (c *claim) sameDevice(rr record, packet []record) bool {
	return rr.Type == dns.TypeTXT || isAddress(rr.Type) && slices.ContainsFunc(packet, c.has)
}

func (r *Responder) lose(c *claim) loss {
	r.noteConflict()
	offers := r.offersOf(c)
	r.drop(c, yieldDelay)
	for _, o := range offers {
		o.yielded = o.groups == 0
	}
	return loss{c.Name, c.offered != nil}
}

// compareProposals orders two hosts' records for a name (§8.2.1).
func compareProposals(ours, theirs []wire.Record) int {
	compare := func(a, b wire.Record) int { return cmp.Or(cmp.Compare(a.Type, b.Type), cmp.Compare(a.Data, b.Data)) }
	return slices.CompareFunc(slices.SortedFunc(slices.Values(ours), compare), slices.SortedFunc(slices.Values(theirs), compare), compare)
}
