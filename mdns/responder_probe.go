package mdns

import (
	"cmp"
	"maps"
	"net/netip"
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
	// hurriedSpread replaces the first random wait while an asker that may listen
	// for only a second is waiting.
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
	if c.uniques == 0 && !c.reserved {
		r.establish(c)
		return
	}
	now := r.link.now()
	if latest := r.conflicts[c.owner.Value()]; len(latest) == conflictBurst && now-latest[0] <= conflictWindow {
		wait = conflictPenalty
	}
	// Names that begin together share their packets.
	if r.probeRound <= now {
		spread := probeInterval
		if c.reserved || r.oneShots.waiting.Len() > 0 {
			spread = hurriedSpread
		}
		r.probeRound = now + r.link.between(spread/10, spread)
	}
	r.endProbing(c)
	c.probes = 0
	r.probing.schedule(c, r.probeRound+wait)
	r.wakeAt(c.at)
}

func (r *Responder) endProbing(c *claim) {
	r.probing.cancel(c)
	r.queue.probes.Remove(c.ticket)
	c.ticket = nil
}

// noteConflict counts against one owner, as each stands for a host of its own (§8.1).
func (r *Responder) noteConflict(owner netip.Addr) {
	now := r.link.now()
	if now-r.conflictsSwept > conflictWindow {
		r.conflictsSwept = now
		maps.DeleteFunc(r.conflicts, func(_ netip.Addr, latest []instant) bool { return now-slices.Max(latest) > conflictWindow })
	}
	latest := r.conflicts[owner]
	latest = append(latest, now)
	r.conflicts[owner] = latest[max(0, len(latest)-conflictBurst):]
}

// advanceProbing queues the probes that are due, and establishes the names whose
// probes have gone unanswered.
func (r *Responder) advanceProbing(now instant) (won []wire.Name) {
	for r.probing.next() <= now {
		c := r.probing[0]
		r.probing.cancel(c)
		switch {
		case c.probes < probeCount:
			c.ticket = r.queue.probes.Push(c.party(), c)
		case c.reserved:
			r.advanceReservation(c, now)
		default:
			r.establish(c)
			won = append(won, c.name)
		}
	}
	return won
}

// proposalOf returns the records that a probe for c carries. A proxy leaves out a
// service's TXT, which is most of the bytes and settles no tie (§8.2): it yields
// to any device, and takes another proxy's TXT for a view of the same service.
func (r *Responder) proposalOf(c *claim) []wire.Record {
	records := c.uniqueRecords()
	isService := slices.ContainsFunc(records, func(rr wire.Record) bool { return rr.Type == dns.TypeSRV })
	if !r.options.Proxy || !isService {
		return records
	}
	return slices.DeleteFunc(records, func(rr wire.Record) bool { return rr.Type == dns.TypeTXT })
}

// nextProbe probes for as many of the names that are due as fit a packet. It
// asks by multicast, not QU, because another responder on this host may be the
// one that gets unicast packets (§15.1).
func (r *Responder) nextProbe(now instant) []outgoing {
	var claims []*claim
	room := r.link.packetRoom() - wire.HeaderLen - mirrorMark.Len() - r.link.tracer.Len()
	for r.queue.probes.Len() > 0 {
		c := r.queue.probes.Peek().Value
		room -= c.name.Len() + 4
		for _, rr := range r.proposalOf(c) {
			room -= rr.Len()
		}
		if room < 0 && len(claims) > 0 {
			break
		}
		// A late probe keeps to its round's beat, so that a service and its
		// host still finish together.
		rounds := 1 + (now-c.at+probeInterval-probeSlack)/probeInterval
		r.queue.probes.Turn()
		r.endProbing(c)
		c.probes++
		r.probing.schedule(c, c.at+rounds*probeInterval)
		claims = append(claims, c)
	}
	d := newDraft(0, maxPacketLen-mirrorMark.Len())
	for _, c := range claims {
		d.question(wire.Question{Name: c.name, Type: dns.TypeANY})
	}
	for _, c := range claims {
		for _, rr := range r.proposalOf(c) {
			d.record(record{Record: rr}, &d.header.Authorities)
			r.noteCopy(rr.TTL)
		}
	}
	if r.options.Proxy && r.link.copies != nil {
		d.record(record{Record: r.link.tracer}, &d.header.Authorities)
	}
	return r.toAll(r.finish(d))
}

// hearProbe handles another host's proposed records.
func (r *Responder) hearProbe(m *message) (lost []loss) {
	r.cancelReservations(m.authorities)
	proposed := map[*claim][]wire.Record{}
	for _, rr := range m.authorities {
		if c := r.names.claim(rr.Name.Fold()); c != nil && c.uniques > 0 {
			proposed[c] = append(proposed[c], rr.Record)
		}
	}
	for c, theirs := range proposed {
		switch {
		case r.options.Proxy && !m.mirrored:
			lost = append(lost, r.lose(c, m.authorities))
		case c.isProbing() && compareProposals(r.proposalOf(c), theirs) < 0:
			r.beginProbing(c, time.Second) // §8.2
		}
	}
	return lost
}

// hearResponse handles another host's answers.
func (r *Responder) hearResponse(m *message, f family) (lost []loss) {
	records := slices.Concat(m.answers, m.authorities, m.additionals)
	r.cancelReservations(records)
	mayBeDevice := r.options.Proxy && !m.mirrored
	isRival := mayBeDevice && r.isRivalsWord(records)
	for _, rr := range records {
		c := r.contestedBy(rr)
		contested := c != nil
		switch {
		case !contested || !mayBeDevice:
		case isRival:
			lost = append(lost, r.lose(c, records))
			continue
		case !c.isProbing() && !r.isRepeat(rr):
			r.beginProbing(c, 0) // if it is the device itself, it will answer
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
			lost = append(lost, r.lose(c, records))
		case !c.isProbing() && slices.ContainsFunc(c.uniqueRecords(), rr.Question().Matches):
			r.noteConflict(c.owner.Value())
			r.beginProbing(c, 0)
		}
	}
	return lost
}

// contestedBy returns the claim to rr's name, if there is one.
func (r *Responder) contestedBy(rr record) *claim {
	if c := r.names.claim(rr.Name.Fold()); c != nil && c.uniques > 0 && rr.TTL > 0 {
		return c
	}
	return nil
}

func (c *claim) has(rr record) bool {
	return slices.ContainsFunc(c.uniqueRecords(), func(own wire.Record) bool { return own.Key() == rr.Key() })
}

// sameDevice reports whether another proxy's differing record is only an older
// or newer view of what c stands for. One of the two may have missed a packet.
func (c *claim) sameDevice(rr record, packet []record) bool {
	return rr.Type == dns.TypeTXT || isAddress(rr.Type) && slices.ContainsFunc(packet, c.has)
}

// lose gives c's name up to the host that sent rival.
func (r *Responder) lose(c *claim, rival []record) loss {
	r.noteConflict(c.owner.Value())
	offers := r.offersOf(c)
	r.drop(c, yieldDelay)
	// A rival with our own data is the device itself, which goodbyes would hit
	// where it has not spoken. So would any that a reflector takes along.
	isReflected := len(r.link.reflectors.hosts(r.link.now())) > 0
	isDevice := slices.ContainsFunc(rival, c.has)
	for _, o := range offers {
		isUnspoken := isDevice && !slices.ContainsFunc(rival, func(rr record) bool { return o.Question().Matches(rr.Record) })
		if o.groups == 0 && (isUnspoken || isReflected) {
			r.forget(o)
		}
	}
	return loss{c.name, c.offered != nil}
}

// compareProposals orders two hosts' records for a name (§8.2.1).
func compareProposals(ours, theirs []wire.Record) int {
	compare := func(a, b wire.Record) int { return cmp.Or(cmp.Compare(a.Type, b.Type), cmp.Compare(a.Data, b.Data)) }
	return slices.CompareFunc(slices.SortedFunc(slices.Values(ours), compare), slices.SortedFunc(slices.Values(theirs), compare), compare)
}
