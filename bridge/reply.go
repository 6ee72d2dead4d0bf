package bridge

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// maxDescribed bounds the services that get additional records. More would not
// fit a message.
const maxDescribed = 100

// A reply is the records for one query, before signing and encoding.
type reply struct {
	layout      *layout
	zone        *zone
	client      lookup.Client
	answers     []wire.Record
	additionals [][]wire.Record

	// prepared is what it becomes, and watches all that has gone into it.
	prepared *preparedAnswer
	notify   func()
	watched  map[wire.Question]bool
	// spent is a poll that can end once the answer is prepared.
	spent *poll
}

func (l *layout) newReply(r route, client lookup.Client) *reply {
	a := new(preparedAnswer)
	rep := &reply{layout: l, zone: r.zone, client: client, answers: r.fixed, prepared: a, notify: a.invalidate}
	rep.dependOnRoute(r)
	return rep
}

func (rep *reply) dependOnRoute(r route) {
	if r.zone.server != nil { // its address may be the one that was asked
		ties := rep.prepared.tied()
		ties.local = rep.client.Local
		ties.brief = ties.brief || !ties.local.IsValid()
	}
}

// peek returns what is known about q without asking. The view stays open until
// the bridge settles, so the hosts of a service just seen are visible.
func (rep *reply) peek(q wire.Question) []wire.Record {
	r, err := rep.layout.route(q, rep.client)
	if err != nil {
		return nil
	}
	v := r.open(q, rep.client, true)
	defer v.release()
	rep.dependOnRoute(r)
	rep.dependOn(v, source.Overhear)
	return v.records()
}

// dependOn has the answer go stale when v, or a view that it waits for, changes.
func (rep *reply) dependOn(v *view, effort source.Effort) {
	s := v.scope
	switch {
	case v.key.kind == vouchersView || s == rep.layout.fixed:
		return
	case s.origin == nil || s.origin.Remote || s.survey != nil:
		rep.prepared.tied().brief = true
		return
	case v.key.kind == addressesView:
		rep.watch(s, wire.Question{Name: v.key.Name, Type: dns.TypeA}, effort)
		rep.watch(s, wire.Question{Name: v.key.Name, Type: dns.TypeAAAA}, effort)
	default:
		rep.watch(s, v.key.Question, effort)
	}
	for _, in := range v.inputs {
		if in.read() { // it came before the watch began
			rep.prepared.invalidate()
		}
	}
	var gates []*view
	for _, e := range v.entries.All() {
		if e.gate != nil {
			gates = append(gates, e.gate)
		}
	}
	for _, gate := range gates {
		rep.dependOn(gate, effort)
	}
}

func (rep *reply) watch(s *scope, q wire.Question, effort source.Effort) {
	name, ok := s.origin.toSource(q.Name)
	if !ok || rep.watched[q] {
		return
	}
	if rep.watched == nil {
		rep.watched = map[wire.Question]bool{}
	}
	rep.watched[q] = true
	w := s.watch(wire.Question{Name: name, Type: q.Type}, source.Options{Effort: effort, Notify: rep.notify})
	w.Take()
	rep.prepared.watches = append(rep.prepared.watches, w)
}

// answerFrom takes the answers from a poll that is ready.
func (rep *reply) answerFrom(p *poll, q wire.Question) {
	v := p.view
	if p.findsOneName() {
		rep.dependOn(v, source.Maintain)
		rep.spent = p
	} else {
		ties := rep.prepared.tied()
		ties.poll, ties.demand = p, v.demandState()
		// Nothing says when an upstream is lost, or an alias found.
		ties.brief = ties.brief || v.visible == 0
		p.answers = append(slices.DeleteFunc(p.answers, func(a *preparedAnswer) bool { return a.stale.Load() }), rep.prepared)
	}
	rep.answers = v.records()
	if v.visible > 0 || p.alias == nil || p.alias.visible == 0 {
		return
	}
	rep.answers = p.alias.records()[:1]
	if target, _ := rep.answers[0].Target(); rep.layout.zoneOf(target) == rep.zone {
		rep.answers = append(rep.answers, rep.peek(wire.Question{Name: target, Type: q.Type})...)
	}
}

// describe adds what the client would ask next (RFC 6763 §12), as far as it is known.
func (rep *reply) describe() {
	seen := map[wire.Question]bool{}
	for _, r := range rep.answers[:min(len(rep.answers), maxDescribed)] {
		if r.Type == dns.TypeSRV {
			rep.peek(r.Question()) // so that it vouches for its host
		}
		rep.describeTarget(r, seen)
	}
}

func (rep *reply) describeTarget(r wire.Record, seen map[wire.Question]bool) {
	var types []uint16
	switch r.Type {
	case dns.TypePTR:
		types = []uint16{dns.TypeSRV, dns.TypeTXT}
	case dns.TypeSRV, dns.TypeNS:
		types = []uint16{dns.TypeA, dns.TypeAAAA}
	}
	target, _ := r.Target()
	for _, rrtype := range types {
		q := wire.Question{Name: target, Type: rrtype}
		if seen[q.Fold()] {
			continue
		}
		seen[q.Fold()] = true
		// A resolver on this machine would pass its loopback address on.
		records := slices.DeleteFunc(rep.peek(q), func(r wire.Record) bool {
			addr, _ := r.Addr()
			return addr.IsLoopback() && target.Equal(rep.layout.Self.Name)
		})
		if len(records) > 0 {
			rep.additionals = append(rep.additionals, records)
		}
		for _, r := range records {
			rep.describeTarget(r, seen)
		}
	}
}

func (rep *reply) encode(q wire.Question) (*lookup.Answer, error) {
	answers := rep.answers
	if q.Type == dns.TypeNSEC && len(answers) > 0 {
		answers, rep.additionals = []wire.Record{rep.listTypes(q.Name)}, nil
	}
	sets := rrsets(answers)
	var authorities []wire.Record
	if len(answers) == 0 { // never NXDOMAIN: the name may have children (§5.6)
		authorities = []wire.Record{rep.layout.soa(rep.zone)}
	}
	if rep.client.DNSSEC && rep.layout.Signer != nil {
		return rep.sign(q, sets, authorities)
	}
	for _, group := range rep.additionals {
		capTTL(group)
	}
	return lookup.NewAnswer(q.Name, slices.Concat(sets...), authorities, rep.additionals), nil
}

// rrsets groups records by type, in their order, and caps their TTLs.
func rrsets(records []wire.Record) (sets [][]wire.Record) {
	index := map[uint16]int{}
	for _, r := range records {
		i, ok := index[r.Type]
		if !ok {
			i, sets = len(sets), append(sets, nil)
			index[r.Type] = i
		}
		sets[i] = append(sets[i], r)
	}
	for _, set := range sets {
		capTTL(set)
	}
	return sets
}

// capTTL gives a set one TTL (RFC 2181 §5.2) of at most maxTTL.
func capTTL(rrset []wire.Record) {
	ttl := uint32(maxTTL)
	for _, r := range rrset {
		ttl = min(ttl, r.TTL)
	}
	for i := range rrset {
		rrset[i].TTL = ttl
	}
}
