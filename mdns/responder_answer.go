package mdns

import (
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	repeatGap  = time.Second            // between multicasts of one record (§6)
	defenceGap = 250 * time.Millisecond // the same, in answer to a probe
)

// An asking is the reason for an answer.
type asking struct {
	addr    netip.Addr
	awaited bool // the asker may yet list the record as known
}

// nobody asks for an answer that we have reasons of our own to give.
var nobody = asking{addr: netip.IPv4Unspecified()}

// handle acts on another host's packet.
func (r *Responder) handle(m *message, packet Packet, socket Socket) {
	var lost []loss
	r.link.mu.Lock()
	if m.mirrored && r.options.Proxy {
		r.hearPeer(m)
	}
	switch {
	case r.closed:
	case m.isResponse():
		lost = r.hearResponse(m, familyOf(socket))
	case packet.From.Port() == port:
		lost = r.hearProbe(m)
		r.answer(m, packet, familyOf(socket))
	case packet.allowsReply():
		r.hearOneShot(m, packet.From, familyOf(socket))
	}
	r.link.mu.Unlock()
	r.report(m, packet, lost)
}

// report calls the owner's functions.
func (r *Responder) report(m *message, packet Packet, lost []loss) {
	o := r.options
	for _, l := range lost {
		if o.Lost != nil {
			o.Lost(l.name, l.announced)
		}
	}
	if m.isResponse() {
		if o.Departed != nil && slices.ContainsFunc(m.answers, func(rr record) bool { return rr.TTL == 0 }) {
			o.Departed()
		}
		return
	}
	canBeAnswered := packet.allowsReply() || packet.From.Port() == port
	for _, q := range m.questions {
		if o.Asked != nil {
			o.Asked(q.Question)
		}
		if o.Wanted != nil && canBeAnswered && !m.mirrored && !m.probesFor(q.Name) {
			o.Wanted(q.Question, packet.From.Addr().WithZone(""))
		}
	}
}

func (m *message) probesFor(name wire.Name) bool {
	return slices.ContainsFunc(m.authorities, func(rr record) bool { return rr.Name.Equal(name) })
}

// answersTo returns the offers that answer q, or else the NSEC that denies it.
func (r *Responder) answersTo(q wire.Question) []*offer {
	if offers := r.matching(q.Name, q.Type); len(offers) > 0 {
		return offers
	}
	return r.matching(q.Name, dns.TypeNSEC)
}

// sharedDelay spreads the answers of several responders (§6).
func (r *Responder) sharedDelay() time.Duration {
	return r.link.between(20*time.Millisecond, 120*time.Millisecond)
}

func (r *Responder) answer(m *message, packet Packet, f family) {
	now := r.link.now()
	known := map[*offer]bool{}
	for _, rr := range m.answers {
		if o := r.offerOf(rr.Record); o != nil && rr.TTL >= o.TTL/2 { // §7.1
			known[o] = true
		}
	}
	delayed, asker := now+r.sharedDelay(), asking{addr: packet.From.Addr()}
	if m.isTruncated() {
		delayed, asker = now+r.link.between(400*time.Millisecond, 500*time.Millisecond), asking{addr: packet.From.Addr(), awaited: true}
	}
	if len(m.questions) == 0 {
		r.continueKnownAnswers(known, packet.From.Addr(), m.isTruncated(), delayed)
	}
	isProbe := len(m.authorities) > 0
	isSimple := isProbe || len(m.questions) == 1 && !m.isTruncated()
	for _, q := range m.questions {
		for _, o := range r.answersTo(q.Question) {
			if known[o] {
				continue
			}
			due := delayed
			if o.flush && isSimple {
				due = now // §6: nobody else will answer
			}
			recent := now-o.lastSent[f.index()] < time.Duration(o.TTL)*time.Second/4
			wantsUnicast := packet.Unicast || q.unicast && (recent || isProbe) // §5.4, §5.5
			switch {
			// An asker outside our subnets would discard a unicast response (§11).
			case packet.OnLink && wantsUnicast && r.mayUnicastTo(packet.From):
				r.planAnswer(delivery{o, f, packet.From}, due, asker)
			case packet.Unicast:
			case isProbe:
				r.planAnswer(delivery{o, f, multicast}, max(due, o.lastSent[f.index()]+defenceGap), asker)
			default:
				r.planAnswer(delivery{o, f, multicast}, max(due, o.lastSent[f.index()]+repeatGap), asker)
			}
		}
	}
}

// mayUnicastTo bounds what unicast answers can queue. A multicast one is queued
// once for all.
func (r *Responder) mayUnicastTo(asker netip.AddrPort) bool {
	const few = 256
	return r.unicastQuota.HasRoom(fair.Party{Addr: asker.Addr()}, fair.Limit{Total: r.link.limits.Records, Few: few})
}

// continueKnownAnswers applies a later packet of asker's list (§7.2).
func (r *Responder) continueKnownAnswers(known map[*offer]bool, asker netip.Addr, more bool, due instant) {
	awaited := r.awaited[asker]
	if awaited == nil {
		return
	}
	for p := range awaited.plans {
		switch {
		case known[p.offer]:
			r.unplan(p)
		case more && !p.isQueued():
			r.postpone(p, max(p.at, due))
		}
	}
}

// hearOwnRecord handles another responder's copy of one of our records.
func (r *Responder) hearOwnRecord(o *offer, ttl uint32, f family) {
	d, now := delivery{o, f, multicast}, r.link.now()
	switch p := r.planOf(d); {
	case o.groups == 0:
	case ttl < o.TTL/2: // §6.6: it would expire too soon, so speak up
		r.planAnswer(d, max(now+r.sharedDelay(), o.lastSent[f.index()]+repeatGap), nobody)
	case ttl >= o.TTL && p != nil && p.announcements == 0: // §7.4
		r.unplan(p)
		o.lastSent[f.index()] = now
	}
}

// A client drops a record when it hears queries that neither list it as known
// nor get it as an answer (§10.5). That goes for the queries of our own link
// too. They list our services, and the rest is answered.

// knownToUs returns the services that our own query for q lists.
func (r *Responder) knownToUs(q wire.Question) (known []record) {
	for _, o := range r.matching(q.Name, q.Type) {
		if r.listsService(o) {
			known = append(known, o.record)
		}
	}
	return known
}

// answerOwnQuery answers what knownToUs leaves out. Listing a service type
// would silence the devices that have it too.
func (r *Responder) answerOwnQuery(q wire.Question) {
	due := r.link.now() + r.sharedDelay()
	for _, o := range r.matching(q.Name, q.Type) {
		if r.listsService(o) {
			continue
		}
		for _, socket := range r.link.sockets {
			f := familyOf(socket)
			r.planAnswer(delivery{o, f, multicast}, max(due, o.lastSent[f.index()]+repeatGap), nobody)
		}
	}
}

func (r *Responder) listsService(o *offer) bool { return !o.flush && !r.subjectOf(o).IsRoot() }
