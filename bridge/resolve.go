package bridge

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

var errUnreachable = errors.New("the upstream proxy does not answer")

const (
	// maxDescribed bounds the services that get additional records. More would
	// not fit a message.
	maxDescribed = 100
	// recheck is how often a waiting query looks at the views behind its own,
	// which do not wake it.
	recheck = 50 * time.Millisecond
)

// A reply is the records for one query, before signing and encoding.
type reply struct {
	layout      *layout
	zone        *zone
	answers     []wire.Record
	additionals [][]wire.Record
	// The reply is true for as long as outlet, if any, has this version.
	outlet  *outlet
	version uint64
	demand  *demand
}

// Resolve answers an ordinary query, asking the link if need be.
func (b *Bridge) Resolve(ctx context.Context, q wire.Question, client lookup.Client) (*lookup.Answer, error) {
	asked := q
	if q.Type == dns.TypeNSEC { // RFC 8766 §5.5.3
		asked.Type = dns.TypeANY
	}
	rep, err := b.await(ctx, asked, client)
	if err != nil {
		return nil, err
	}
	answer, err := rep.encode(q, client)
	if err != nil {
		return nil, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if rep.layout == b.layout && (rep.outlet == nil || rep.outlet.version == rep.version) {
		b.prepared.keep(q, client, preparedAnswer{answer, rep.demand}, rep.outlet)
	}
	return answer, nil
}

// An attempt is the progress of one query across its tries.
type attempt struct {
	counted bool // as demand
	// gathered is when the answers to the fresh query that it caused are in.
	began, gathered time.Time
}

// readyAt returns when the query can be answered from p if nothing changes.
func (a *attempt) readyAt(p *poll, wait time.Duration) time.Time {
	at, v := p.readyAt(wait), p.view
	if a.gathered.IsZero() || !v.mayLack() {
		return at
	}
	deadline, gathered := a.began.Add(wait), a.gathered
	if p.isList { // a newcomer's other records may have to be asked for
		gathered = later(gathered, v.gatheredAt(a.began, deadline))
	}
	return later(at, earlier(gathered, deadline))
}

func (b *Bridge) await(ctx context.Context, q wire.Question, client lookup.Client) (*reply, error) {
	a := &attempt{began: time.Now()}
	for {
		b.mu.Lock()
		rep, wait, woken, err := b.try(q, client, a)
		b.unlock()
		if rep != nil || err != nil {
			return rep, err
		}
		timer := time.NewTimer(wait)
		select {
		case <-ctx.Done():
			timer.Stop()
			return nil, ctx.Err()
		case <-woken:
			timer.Stop()
		case <-timer.C:
		}
	}
}

// try returns a reply, or how long to wait for one unless woken.
func (b *Bridge) try(q wire.Question, client lookup.Client, a *attempt) (rep *reply, wait time.Duration, woken <-chan struct{}, err error) {
	l := b.layout
	r, err := l.route(q, client)
	if err != nil {
		return nil, 0, nil, err
	}
	rep = &reply{layout: l, zone: r.zone, answers: r.fixed}
	if s := r.scope(q, client, false); s != nil && r.unlikely {
		if s.restricted { // a service that is its own host vouches for itself
			l.peek(wire.Question{Name: q.Name, Type: dns.TypeSRV}, client)
		}
		rep.answers = l.peek(q, client)
	} else if s != nil {
		p, err := b.pollFor(r, s, q, client)
		if err != nil {
			return nil, 0, nil, err
		}
		if !a.counted {
			a.counted, a.gathered = true, p.view.demand(client.Subnet.Addr())
		}
		if wait = time.Until(a.readyAt(p, l.QueryWait)); wait > 0 {
			if p.isList && p.view.visible > 0 {
				wait = min(wait, recheck)
			}
			return nil, wait, p.nextWake(), nil
		}
		if p.view.visible == 0 && p.view.unreachable() {
			return nil, 0, nil, errUnreachable
		}
		b.answered(p)
		rep.outlet, rep.version = p.view.outlet, p.view.outlet.version
		rep.demand = p.view.demandState()
		rep.answers = l.answersOf(p, q, client)
	}
	rep.additionals = l.additionals(rep.answers, client)
	return rep, 0, nil, nil
}

// unreachable reports whether all of v's sources are proxies that do not answer.
func (v *view) unreachable() bool {
	if v.scope.merge != nil {
		return len(v.held) > 0 && !slices.ContainsFunc(v.held, func(member *view) bool { return !member.unreachable() })
	}
	if v.outlet != nil && v.outlet.voucher != nil && !v.isSeeking() {
		// It has asked only for the services that could vouch for its host.
		return slices.ContainsFunc(v.held, (*view).servicesUnreachable)
	}
	return v.scope.origin.Remote && len(v.inputs) > 0 && v.asked().IsZero()
}

// servicesUnreachable is unreachable for a list of types, which a rule may supply.
func (v *view) servicesUnreachable() bool {
	for _, e := range v.entries.All() {
		if e.gate != nil && e.gate.unreachable() {
			return true
		}
	}
	return v.unreachable()
}

func (l *layout) answersOf(p *poll, q wire.Question, client lookup.Client) []wire.Record {
	if p.view.visible > 0 || p.alias == nil || p.alias.visible == 0 {
		return p.view.records()
	}
	alias := p.alias.records()[:1]
	if target, _ := alias[0].Target(); l.zoneOf(target) == l.zoneOf(q.Name) {
		return append(alias, l.peek(wire.Question{Name: target, Type: q.Type}, client)...)
	}
	return alias
}

// additionals returns what the client would ask next (RFC 6763 §12), as far as
// it is known.
func (l *layout) additionals(answers []wire.Record, client lookup.Client) (groups [][]wire.Record) {
	seen := map[wire.Question]bool{}
	var describe func(r wire.Record)
	add := func(name wire.Name, types ...uint16) {
		for _, rrtype := range types {
			q := wire.Question{Name: name, Type: rrtype}
			if seen[q.Fold()] {
				continue
			}
			seen[q.Fold()] = true
			// A resolver on this machine would pass its loopback address on.
			records := slices.DeleteFunc(l.peek(q, client), func(r wire.Record) bool {
				addr, _ := r.Addr()
				return addr.IsLoopback() && name.Equal(l.Self.Name)
			})
			if len(records) > 0 {
				groups = append(groups, records)
			}
			for _, r := range records {
				describe(r)
			}
		}
	}
	describe = func(r wire.Record) {
		switch target, _ := r.Target(); r.Type {
		case dns.TypePTR:
			add(target, dns.TypeSRV, dns.TypeTXT)
		case dns.TypeSRV, dns.TypeNS:
			add(target, dns.TypeA, dns.TypeAAAA)
		}
	}
	for _, r := range answers[:min(len(answers), maxDescribed)] {
		if r.Type == dns.TypeSRV {
			l.peek(r.Question(), client) // so that it vouches for its host
		}
		describe(r)
	}
	return groups
}

func (rep *reply) encode(q wire.Question, client lookup.Client) (*lookup.Answer, error) {
	answers := rep.answers
	if q.Type == dns.TypeNSEC && len(answers) > 0 {
		answers, rep.additionals = []wire.Record{rep.listTypes(q.Name)}, nil
	}
	sets := rrsets(answers)
	var authorities []wire.Record
	if len(answers) == 0 { // never NXDOMAIN: the name may have children (§5.6)
		authorities = []wire.Record{rep.layout.soa(rep.zone)}
	}
	if client.DNSSEC && rep.layout.Signer != nil {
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
