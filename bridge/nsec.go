package bridge

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// listTypes answers an NSEC query from the name's records (RFC 8766 §5.5.3).
func (rep *reply) listTypes(name wire.Name) wire.Record {
	types, ttl := []uint16{dns.TypeNSEC}, uint32(maxTTL)
	if rep.layout.Signer != nil {
		// A validator must not keep it and deny a type that appears later.
		types, ttl = append(types, dns.TypeRRSIG), 0
	}
	for _, r := range rep.answers {
		types = append(types, r.Type)
	}
	return wire.NewNSEC(name, ttl, successor(name, rep.zone.apex), types)
}

// deny returns an NSEC that says only that the name has no such type now. It
// lists every other type that the name could get, because a validator may use
// it for later questions too (RFC 8198).
func (rep *reply) deny(q wire.Question) wire.Record {
	const lastListed = 511 // the two bitmap blocks that have types in use
	isApex := q.Name.Equal(rep.zone.apex)
	var types []uint16
	for t := uint16(1); t <= lastListed; t++ {
		switch {
		case t == dns.TypeNSEC || t == dns.TypeRRSIG:
		case t == q.Type, t == dns.TypeOPT, 128 <= t && t <= dns.TypeANY:
			continue
		// These would make the name an alias or a zone cut.
		case t == dns.TypeCNAME, t == dns.TypeDNAME, t == dns.TypeDS, !isApex && (t == dns.TypeNS || t == dns.TypeSOA):
			continue
		}
		types = append(types, t)
	}
	ttl := uint32(maxTTL)
	if q.Type == dns.TypeANY {
		types, ttl = []uint16{dns.TypeNSEC, dns.TypeRRSIG}, 0
	}
	return wire.NewNSEC(q.Name, ttl, successor(q.Name, rep.zone.apex), types)
}

// successor returns the very next name in canonical order, so that an NSEC
// covers no other (RFC 4471 §3.1.2).
func successor(name, apex wire.Name) wire.Name {
	if next, err := name.Fold().Child("\x00"); err == nil {
		return next
	}
	for name = name.Fold(); name.Len() > apex.Len(); _, name = name.Cut() {
		label, parent := name.Cut()
		if next, err := parent.Child(label + "\x00"); err == nil {
			return next
		}
		for i := len(label) - 1; i >= 0; i-- {
			if c := label[i] + 1; c != 0 {
				if c == 'A' {
					c = 'Z' + 1
				}
				next, _ := parent.Child(label[:i] + string([]byte{c}))
				return next
			}
		}
	}
	return apex.Fold()
}

// sign returns the answer with its signatures. Additional records are left
// out, since a validator would have to fetch theirs anyway.
func (rep *reply) sign(q wire.Question, sets [][]wire.Record, soa []wire.Record) (*lookup.Answer, error) {
	negative := len(sets) == 0
	if negative && q.Type == dns.TypeNSEC {
		// An NSEC cannot deny itself, so a name with nothing else has just that.
		sets, negative = [][]wire.Record{{rep.listTypes(q.Name)}}, false
	} else if negative {
		sets = [][]wire.Record{soa, {rep.deny(q)}}
	}
	for i, set := range sets {
		signature, err := rep.layout.Signer.Sign(rep.zone.apex, set)
		if err != nil {
			return nil, err
		}
		sets[i] = append(set, signature)
	}
	if negative {
		return lookup.NewAnswer(q.Name, nil, slices.Concat(sets...), nil), nil
	}
	return lookup.NewAnswer(q.Name, slices.Concat(sets...), nil, nil), nil
}
