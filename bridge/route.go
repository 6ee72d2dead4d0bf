package bridge

import (
	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A route says where the answers to a question come from: from origin, from
// the zone's members if merged is set, and otherwise from fixed.
type route struct {
	layout *layout
	zone   *zone
	origin *origin
	merged bool
	fixed  []wire.Record
	shape  dnssd.Shape
	// unlikely is set if only an odd device owns such a record. An ordinary
	// query gets what is cached and does not wait.
	unlikely bool
}

func (l *layout) route(q wire.Question, client lookup.Client) (route, error) {
	z := l.zoneOf(q.Name)
	if z == nil {
		return route{}, lookup.ErrNotAuthoritative
	}
	r := route{layout: l, zone: z}
	if records, ok := l.administrative(z, q.Name, client); ok {
		for _, record := range records {
			if q.Matches(record) {
				r.fixed = append(r.fixed, record)
			}
		}
		return r, nil
	}
	if dnssd.IsReverse(q.Name) {
		return r.reverse(q)
	}
	parsed := z.parse(q.Name)
	r.shape = parsed.Shape
	if !canOwn(parsed.Shape, q.Type) {
		return r, nil
	}
	r.origin, r.merged = z.origin, z.members != nil && isList(parsed.Shape)
	first, _ := q.Name.Cut()
	// Resolvers that minimise their questions ask for addresses on the way down.
	isInstance := parsed.Shape == dnssd.Instance
	isAddressOfNoHost := isAddressType(q.Type) && (isInstance || first[0] == '_')
	r.unlikely = isAddressOfNoHost || isInstance && q.Type == dns.TypeCNAME
	return r, nil
}

func (z *zone) parse(name wire.Name) (parsed dnssd.Name) {
	if z.origin != nil {
		parsed, _ = z.origin.parse(name)
	} else {
		parsed, _ = dnssd.Parse(name, z.apex)
	}
	return parsed
}

func (r route) reverse(q wire.Question) (route, error) {
	addr, ok := dnssd.ReverseAddr(q.Name)
	if !ok {
		return r, nil
	}
	o := r.zone.origin
	for _, candidate := range r.zone.reverse {
		if o == nil && candidate.prefix.Contains(addr) {
			o = candidate.origin
		}
	}
	if o == nil {
		return r, lookup.ErrNotAuthoritative // a neighbour's part of the zone
	}
	if q.Type == dns.TypePTR || q.Type == dns.TypeANY {
		r.origin = o
	}
	return r, nil
}

// canOwn reports whether a name of some shape can have a type on a link.
func canOwn(shape dnssd.Shape, rrtype uint16) bool {
	switch rrtype {
	case dns.TypeSOA, dns.TypeNS, dns.TypeDS, // RFC 8766 §6.3
		dns.TypeDNSKEY, dns.TypeRRSIG, dns.TypeNSEC, dns.TypeNSEC3, dns.TypeNSEC3PARAM, dns.TypeOPT, dns.TypeNone:
		return false
	}
	switch {
	case 128 <= rrtype && rrtype < dns.TypeANY: // never data (RFC 6895 §3.1)
		return false
	case isList(shape):
		return rrtype == dns.TypePTR || rrtype == dns.TypeANY
	case shape == dnssd.Instance:
		return rrtype != dns.TypePTR
	}
	return shape == dnssd.Host
}

// isList reports whether many devices answer for a name of this shape.
func isList(shape dnssd.Shape) bool {
	return shape == dnssd.Type || shape == dnssd.Subtype || shape == dnssd.Types
}

// scope returns how client sees the route, or nil if it sees only fixed.
func (r route) scope(q wire.Question, client lookup.Client, passive bool) *scope {
	switch {
	case r.merged:
		return r.layout.mergeScopeOf(r.zone, client, passive)
	case r.origin == nil:
		return nil
	}
	s := r.layout.scopeOf(r.origin, client, passive)
	if s == nil || !s.mayAsk(q) {
		return nil
	}
	return s
}

func (r route) open(q wire.Question, client lookup.Client, passive bool) *view {
	s := r.scope(q, client, passive)
	if s == nil {
		return r.layout.fixedView(r.fixed)
	}
	if isList(r.shape) {
		q.Type = dns.TypePTR // all that ANY could find
	}
	return s.open(viewKey{Question: q}, r.layout.partyOf(client))
}

// isCached reports whether q has an answer without asking.
func (r route) isCached(q wire.Question, client lookup.Client) bool {
	v := r.open(q, client, true)
	defer v.release()
	return v.visible > 0
}
