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

func (r *Responder) isProbing(c *claim) bool {
	_, probing := r.probing[c]
	return probing
}

func (r *Responder) beginProbing(c *claim, wait time.Duration) {
	r.probing[c] = struct{}{}
	if len(c.Unique) == 0 {
		r.establish(c)
		return
	}
	now := r.link.now()
	r.conflicts = slices.DeleteFunc(r.conflicts, func(at instant) bool { return now-at > conflictWindow })
	if len(r.conflicts) >= conflictBurst {
		wait = conflictPenalty
	}
	// Names that begin together share their packets.
	if r.probeRound <= now {
		r.probeRound = now + rand.N(probeInterval)
	}
	c.probes, c.nextProbe = 0, r.probeRound+wait
	r.wakeAt(c.nextProbe)
}

// probe sends the probes that are due and establishes the names that passed.
func (r *Responder) probe(now instant) {
	sockets := r.sockets()
	if len(sockets) == 0 {
		return // restart follows when there are some
	}
	var due []*claim
	for c := range r.probing {
		switch {
		case c.nextProbe > now:
		case c.probes == probeCount:
			r.establish(c)
			continue
		default:
			c.probes, c.nextProbe = c.probes+1, now+probeInterval
			due = append(due, c)
		}
		r.wakeAt(c.nextProbe)
	}
	for _, socket := range sockets {
		for rest := due; len(rest) > 0; {
			var packet []byte
			packet, rest = r.probePacket(rest, socket.Room())
			r.link.send(socket, packet, multicast)
		}
	}
}

// probePacket asks by multicast, not QU, because another responder on this
// host may be the one that gets unicast packets (§15.1).
func (r *Responder) probePacket(claims []*claim, room int) (packet []byte, rest []*claim) {
	size, n := wire.HeaderLen+mirrorMark.Len(), 0
	for ; n < len(claims); n++ {
		size += claims[n].Name.Len() + 4
		for _, rr := range claims[n].Unique {
			size += rr.Len()
		}
		if size > room && n > 0 {
			break
		}
	}
	d := r.newDraft(0, maxPacketLen)
	for _, c := range claims[:n] {
		d.question(wire.Question{Name: c.Name, Type: dns.TypeANY})
	}
	for _, c := range claims[:n] {
		for _, rr := range c.Unique {
			d.record(record{Record: rr}, &d.header.Authorities)
		}
	}
	return r.finish(d), claims[n:]
}

// hearProbe handles another host's proposed records.
func (r *Responder) hearProbe(m *message) (lost []loss) {
	proposed := map[*claim][]wire.Record{}
	for _, rr := range m.authorities {
		if c := r.claims[rr.Name.Fold()]; c != nil && len(c.Unique) > 0 {
			proposed[c] = append(proposed[c], rr.Record)
		}
	}
	for c, theirs := range proposed {
		switch {
		case r.options.Proxy && !m.mirrored:
			lost = append(lost, r.lose(c))
		case r.isProbing(c) && compareProposals(c.Unique, theirs) < 0:
			r.beginProbing(c, time.Second) // §8.2
		}
	}
	return lost
}

// hearResponse handles another host's answers.
func (r *Responder) hearResponse(m *message, f family) (lost []loss) {
	records := slices.Concat(m.answers, m.authorities, m.additionals)
	for _, rr := range records {
		c := r.claims[rr.Name.Fold()]
		contested := c != nil && len(c.Unique) > 0 && rr.TTL > 0
		if contested && r.options.Proxy && !m.mirrored {
			lost = append(lost, r.lose(c))
			continue
		}
		if o := r.offerOf(rr.Record); o != nil {
			r.hearOwnRecord(o, rr.TTL, f)
			continue
		}
		if !contested || rr.Type == dns.TypeNSEC || c.has(rr) || m.mirrored && r.options.Proxy && c.sameDevice(rr, records) {
			continue
		}
		switch {
		case r.isProbing(c) && c.probes > 0:
			lost = append(lost, r.lose(c))
		case !r.isProbing(c) && slices.ContainsFunc(c.Unique, rr.Question().Matches):
			r.conflicts = append(r.conflicts, r.link.now())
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
	r.conflicts = append(r.conflicts, r.link.now())
	r.drop(c, yieldDelay)
	return loss{c.Name, c.offers != nil}
}

// compareProposals orders two hosts' records for a name (§8.2.1).
func compareProposals(ours, theirs []wire.Record) int {
	compare := func(a, b wire.Record) int { return cmp.Or(cmp.Compare(a.Type, b.Type), cmp.Compare(a.Data, b.Data)) }
	return slices.CompareFunc(slices.SortedFunc(slices.Values(ours), compare), slices.SortedFunc(slices.Values(theirs), compare), compare)
}
