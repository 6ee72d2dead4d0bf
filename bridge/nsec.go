package bridge

import (
	"crypto/sha256"
	"encoding/binary"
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
	return wire.NewNSEC(q.Name, maxTTL, successor(q.Name, rep.zone.apex), types)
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
	l, signedBy := rep.layout, rep.zone
	_, above := q.Name.Cut()
	negative := false
	switch {
	case len(sets) > 0:
	case q.Type == dns.TypeNSEC:
		// An NSEC cannot deny itself, so a name with nothing else has just that.
		sets = [][]wire.Record{{rep.listTypes(q.Name)}}
	case q.Type == dns.TypeRRSIG:
		// Nor can it deny its signature, which is answer enough.
		signature, err := l.Signer.Sign(signedBy.apex, []wire.Record{rep.deny(q)})
		if err != nil {
			return nil, err
		}
		return lookup.NewAnswer(q.Name, []wire.Record{signature}, nil, nil), nil
	case q.Type == dns.TypeDS && q.Name.Equal(rep.zone.apex) && l.zoneOf(above) != nil:
		// The parent zone is ours too, so nobody else can hold the DS (RFC 4035 §3.1.4.1).
		ds, err := delegationSigners(l.Signer.Keys(rep.zone.apex))
		if err != nil {
			return nil, err
		}
		sets, signedBy = [][]wire.Record{ds}, l.zoneOf(above)
	default:
		sets, negative = [][]wire.Record{soa, {rep.deny(q)}}, true
	}
	for i, set := range sets {
		signature, err := l.Signer.Sign(signedBy.apex, set)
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

// delegationSigners returns the DS records of keys (RFC 4509).
func delegationSigners(keys []wire.Record) (set []wire.Record, err error) {
	for _, r := range keys {
		rr, err := r.RR()
		if err != nil {
			return nil, err
		}
		key, digest := rr.(*dns.DNSKEY), sha256.Sum256(append(r.Name.Fold().Append(nil), r.Data...))
		data := append(binary.BigEndian.AppendUint16(nil, key.KeyTag()), key.Algorithm, dns.SHA256)
		set = append(set, wire.Record{Name: r.Name, Type: dns.TypeDS, TTL: maxTTL, Data: string(append(data, digest[:]...))})
	}
	return set, nil
}
