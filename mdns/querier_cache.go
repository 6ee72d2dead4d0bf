package mdns

import (
	"iter"
	"slices"
	"unique"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

var arpa = wire.MustName("arpa")

// A node is everything known or asked about one name.
type node struct {
	name           wire.Name // as announced or, until then, as first asked
	announced      bool
	records, bytes int32
	sets           smallmap.Map[uint16, *rrset]
	referrers      few[*cached] // the PTRs and SRVs that point here
}

// An rrset is one question: its answers, its watchers and its queries.
type rrset struct {
	node    *node
	members few[string] // by folded RDATA
	watches []*Watch
	series  *series                   // nil unless a query is planned or waiting
	asker   unique.Handle[fair.Party] // of the first watch that discovers

	firstSent, lastSent instant
	rrtype              uint16
	sent                uint8
	packing             packing
}

// A cached is one record in the cache.
type cached struct {
	wire.Record
	set    *rrset
	sender sender // who first gave it
	latest sender // who last did
	lifetime
}

func (n *node) set(rrtype uint16) *rrset {
	if n == nil {
		return nil
	}
	set, _ := n.sets.Get(rrtype)
	return set
}

func (n *node) has(rrtype uint16) bool {
	set := n.set(rrtype)
	return set != nil && set.members.len() > 0
}

func (n *node) hasAddress() bool { return n.has(dns.TypeA) || n.has(dns.TypeAAAA) }

// answers yields the members that answer a question about n. NSEC records
// answer none: they only deny.
func (n *node) answers(rrtype uint16) iter.Seq[*cached] {
	return func(yield func(*cached) bool) {
		if n == nil {
			return
		}
		for t, set := range n.sets.All() {
			if t == dns.TypeNSEC || t != rrtype && rrtype != dns.TypeANY {
				continue
			}
			for e := range set.members.all() {
				if !yield(e) {
					return
				}
			}
		}
	}
}

// denied reports whether an NSEC record says that the name has no such type
// (§6.1). Some responders list the types that they lack instead, so one is
// believed only if it agrees with the cache, and is either borne out by it or
// newer than the question.
func (set *rrset) denied() bool {
	n := set.node
	if !n.has(dns.TypeNSEC) || set.rrtype == dns.TypeANY {
		return false
	}
	for nsec := range n.set(dns.TypeNSEC).members.all() {
		credible := set.lastSent != 0 && nsec.received >= set.lastSent
		for t := range n.sets.All() {
			if t == dns.TypeNSEC || !n.has(t) {
				continue
			} else if !nsec.Lists(t) {
				return false
			}
			credible = true
		}
		if !credible || nsec.Lists(set.rrtype) {
			return false
		}
	}
	return true
}

// wanted reports whether a watch needs e kept fresh.
func (e *cached) wanted() bool { return e.set.node.wants(e.Type) }

func (n *node) wants(rrtype uint16) bool {
	return rrtype != dns.TypeNSEC && (n.set(rrtype).isKept() || n.set(dns.TypeANY).isKept())
}

// isKept reports whether a watch at least maintains set, which may be nil.
func (set *rrset) isKept() bool {
	return set != nil && slices.ContainsFunc(set.watches, func(w *Watch) bool { return w.effort != Overhear })
}

// isSought reports whether a watch discovers.
func (set *rrset) isSought() bool {
	return slices.ContainsFunc(set.watches, func(w *Watch) bool { return w.effort == Discover })
}

func (l *Link) node(name wire.Name) *node {
	key := name.Fold()
	n := l.nodes[key]
	if n == nil {
		n = &node{name: name}
		l.nodes[key] = n
	}
	return n
}

func (l *Link) rrset(q wire.Question) *rrset {
	n := l.node(q.Name)
	set := n.set(q.Type)
	if set == nil {
		set = &rrset{node: n, rrtype: q.Type}
		n.sets.Set(q.Type, set)
	}
	return set
}

func (l *Link) find(r wire.Record) *cached {
	set := l.nodes[r.Name.Fold()].set(r.Type)
	if set == nil {
		return nil
	}
	return set.find(r)
}

// prune forgets set's series, set, and then its node, if nothing needs them.
func (l *Link) prune(set *rrset) {
	if set.series != nil && !set.isScheduled() && len(set.series.tickets) == 0 && !set.series.inTrain {
		set.series = nil
	}
	isUnused := set.members.len() == 0 && len(set.watches) == 0 && set.series == nil
	if isUnused && set.node.set(set.rrtype) == set {
		set.node.sets.Delete(set.rrtype)
		l.pruneNode(set.node)
	}
}

func (l *Link) pruneNode(n *node) {
	if n.sets.Len() == 0 && n.referrers.len() == 0 {
		delete(l.nodes, n.name.Fold())
		delete(l.outsiders, n.name.Fold())
	}
}

// A receipt is how a response came.
type receipt struct {
	from               sender
	family             family
	unicast, announced bool
}

// learn caches the records of one response.
func (l *Link) learn(records []record, how receipt, now instant) {
	// Records that came together are refreshed together, in one query.
	jitter := uint8(l.random.IntN(maxJitter))
	heard := hearings{}
	var flushed, contested smallmap.Map[*rrset, struct{}]
	for _, r := range records {
		isLocal := r.Name.Within(dnssd.Local)
		if !isLocal && !r.Name.Within(arpa) || r.Name.Equal(dnssd.LocalLists) {
			continue
		}
		e := l.find(r.Record)
		if r.TTL == 0 {
			if e != nil {
				l.goodbye(e, how.family, now)
			}
			continue
		}
		isNew := e == nil
		e = l.store(e, r.Record, how.from)
		if e == nil {
			continue
		}
		// Service PTRs are shared whatever a device says, or one faulty
		// device would evict all the others.
		e.unique = r.flush && (r.Type != dns.TypePTR || !isLocal)
		e.latest = how.from
		heard.note(e)
		l.renew(e, how, jitter, now)
		if e.unique {
			flushed.Set(e.set, struct{}{})
		} else if isNew && describesOneDevice(r.Type) {
			contested.Set(e.set, struct{}{})
		}
	}
	// A PTR that came with its SRV may be the only way to that; see askCarriers.
	for _, r := range records {
		if n := l.nodes[r.Name.Fold()]; n != nil && r.Type == dns.TypeSRV {
			for e := range n.referrers.all() {
				if e.received == now {
					e.carriage = carries
				}
			}
		}
	}
	for set := range flushed.All() { // §10.2
		for e := range set.members.all() {
			if now-e.received > flushSpares {
				l.condemn(e, reconfirm.Withdrawn, now)
			}
		}
	}
	for set := range contested.All() {
		l.doubtOlder(set, how.announced, now)
	}
	heard.publish(how.announced)
}

// store makes the cache hold r, of which e is the record if there is one. It
// returns nil if there is no room.
func (l *Link) store(e *cached, r wire.Record, from sender) *cached {
	if e == nil {
		return l.insert(r, from)
	}
	// Only a goodbye changes a record's case: two responders that disagree
	// about it would otherwise make it flap.
	if !e.leaving() {
		r.Name, r.Data = e.Name, e.Data
	}
	if r != e.Record {
		e.publish(true)
		e.Record = r
		e.publish(false)
	}
	return e
}

func (l *Link) insert(r wire.Record, from sender) *cached {
	if !l.makeRoom(r, from) {
		return nil
	}
	set := l.rrset(r.Question())
	if r.Name == set.node.name {
		r.Name = set.node.name // one copy of the bytes
	}
	e := &cached{Record: r, set: set, sender: from, latest: from}
	set.members.add(e, byData)
	set.node.name, set.node.announced = r.Name, true
	if target, ok := referent(r); ok {
		n := l.node(target)
		n.referrers.add(e, byIdentity)
		if n.records == 0 {
			n.name, n.announced = target, true
		}
	}
	l.account(e, +1)
	e.publish(false)
	l.countList(r, +1)
	return e
}

func (l *Link) remove(e *cached) {
	set := e.set
	l.ageing.cancel(e)
	set.members.remove(e, byData)
	l.account(e, -1)
	e.publish(true)
	l.countList(e.Record, -1)
	if target, ok := referent(e.Record); ok {
		n := l.node(target)
		n.referrers.remove(e, byIdentity)
		l.pruneNode(n)
	}
	l.resumeSeries(set)
	l.prune(set)
}

func referent(r wire.Record) (wire.Name, bool) {
	if r.Type != dns.TypePTR && r.Type != dns.TypeSRV {
		return wire.Name{}, false
	}
	return r.Target()
}
