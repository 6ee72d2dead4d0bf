// Package dnssec signs answers online, with one ECDSA P-256 key for all zones.
package dnssec

import (
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// KeyFile is the generated key, in the state directory.
const KeyFile = "dnssec.key"

const (
	// A signature allows for a validator's slow clock, and is replaced long
	// before it ends.
	backdate, validFor, reuseFor = time.Hour, 24 * time.Hour, 6 * time.Hour

	cacheLen = 4096
	keyTTL   = 10
	// delegationTTL is for records that go into someone else's zone.
	delegationTTL = 3600
)

// A Signer is a [bridge.Signer]. It is safe for concurrent use.
type Signer struct {
	key    *ecdsa.PrivateKey
	dnskey string // RDATA
	tag    uint16

	mu          sync.Mutex
	recent, old map[[sha256.Size]byte]signature
}

type signature struct {
	data string
	made time.Time
}

// New returns a signer that uses key for both keys and data.
func New(key *ecdsa.PrivateKey) (*Signer, error) {
	point, err := key.PublicKey.Bytes()
	if err != nil {
		return nil, err
	}
	header := []byte{1, 1, 3, dns.ECDSAP256SHA256} // zone key and entry point (RFC 4034 §2.1)
	s := &Signer{key: key, dnskey: string(append(header, point[1:]...))}
	rr, err := s.Keys(wire.Name{})[0].RR()
	if err != nil {
		return nil, err
	}
	s.tag = rr.(*dns.DNSKEY).KeyTag()
	return s, nil
}

// Keys returns the zone's DNSKEY record.
func (s *Signer) Keys(apex wire.Name) []wire.Record {
	return []wire.Record{{Name: apex, Type: dns.TypeDNSKEY, TTL: keyTTL, Data: s.dnskey}}
}

// DS returns the record for the parent zone (RFC 4509).
func (s *Signer) DS(apex wire.Name) wire.Record {
	digest := sha256.Sum256(append(apex.Fold().Append(nil), s.dnskey...))
	data := append(binary.BigEndian.AppendUint16(nil, s.tag), dns.ECDSAP256SHA256, dns.SHA256)
	return wire.Record{Name: apex, Type: dns.TypeDS, TTL: delegationTTL, Data: string(append(data, digest[:]...))}
}

// TLSA returns the RDATA that names a certificate's key: DANE-EE, SPKI, SHA-256.
func TLSA(cert *x509.Certificate) string {
	digest := sha256.Sum256(cert.RawSubjectPublicKeyInfo)
	return "\x03\x01\x01" + string(digest[:])
}

// Sign returns the RRSIG of a record set.
func (s *Signer) Sign(apex wire.Name, rrset []wire.Record) (wire.Record, error) {
	first, records := rrset[0], canonical(rrset)
	id := sha256.Sum256(apex.Fold().Append(slices.Clip(records)))
	now := time.Now().Round(0) // by the wall clock, as validators are
	sig, ok := s.cached(id)
	if age := now.Sub(sig.made); !ok || age < 0 || age > reuseFor {
		data, err := s.sign(apex, first, records, now)
		if err != nil {
			return wire.Record{}, err
		}
		sig = signature{data, now}
	}
	s.keep(id, sig)
	return wire.Record{Name: first.Name, Type: dns.TypeRRSIG, TTL: first.TTL, Data: sig.data}, nil
}

// sign returns RRSIG RDATA (RFC 4034 §3.1, RFC 6605 §4).
func (s *Signer) sign(apex wire.Name, first wire.Record, records []byte, now time.Time) (string, error) {
	labels := slices.Collect(first.Name.Labels())
	if labels[0] == "*" {
		labels = labels[1:]
	}
	data := append(binary.BigEndian.AppendUint16(nil, first.Type), dns.ECDSAP256SHA256, byte(len(labels)))
	for _, field := range []uint32{first.TTL, uint32(now.Add(validFor).Unix()), uint32(now.Add(-backdate).Unix())} {
		data = binary.BigEndian.AppendUint32(data, field)
	}
	data = apex.Fold().Append(binary.BigEndian.AppendUint16(data, s.tag))
	digest := sha256.Sum256(slices.Concat(data, records))
	r, t, err := ecdsa.Sign(rand.Reader, s.key, digest[:])
	if err != nil {
		return "", err
	}
	return string(slices.Concat(data, r.FillBytes(make([]byte, 32)), t.FillBytes(make([]byte, 32)))), nil
}

// canonical returns a set as it is signed (RFC 4034 §6, RFC 6840 §5.1). It
// works on the bytes, so that odd device names need no trip through text.
func canonical(rrset []wire.Record) []byte {
	var sorted []wire.Record
	for _, r := range rrset {
		r.Name, r.Data = r.Name.Fold(), canonicalData(r)
		sorted = append(sorted, r)
	}
	slices.SortFunc(sorted, func(a, b wire.Record) int { return strings.Compare(a.Data, b.Data) })
	b := wire.NewBuilder(0, math.MaxInt, wire.CompressNone)
	for _, r := range slices.Compact(sorted) {
		b.Record(r, dns.ClassINET)
	}
	return b.Bytes()
}

// canonicalData folds the names of exactly the types in RFC 4034 §6.2. Package
// wire knows those that mDNS compresses; the others pass through it as bytes.
func canonicalData(r wire.Record) string {
	const typeA6 = 38
	start, end := 0, len(r.Data)
	switch r.Type {
	case dns.TypeNSEC, dns.TypeSVCB, dns.TypeHTTPS:
		return r.Data
	case dns.TypeMD, dns.TypeMF, dns.TypeMB, dns.TypeMG, dns.TypeMR, dns.TypeMINFO: // only names
	case dns.TypeNAPTR: // two numbers and three strings come first
		start = 4
		for i := 0; i < 3 && start < end; i++ {
			start += 1 + int(r.Data[start])
		}
	case typeA6: // the address bits that the prefix leaves come first
		if end > 0 {
			start = 1 + 16 - min(int(r.Data[0]), 128)/8
		}
	case dns.TypeSIG:
		start = 18
		fallthrough
	case dns.TypeNXT: // more follows the name
		for end = start; end < len(r.Data) && r.Data[end] != 0; {
			end += 1 + int(r.Data[end])
		}
	default:
		return r.FoldedData()
	}
	start, end = min(start, len(r.Data)), min(end, len(r.Data))
	return string(wire.AppendFolded([]byte(r.Data[:start]), r.Data[start:end])) + r.Data[end:]
}

func (s *Signer) cached(id [sha256.Size]byte) (signature, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if sig, ok := s.recent[id]; ok {
		return sig, true
	}
	sig, ok := s.old[id]
	return sig, ok
}

// keep has two generations, so that what is in use survives a flood of names.
func (s *Signer) keep(id [sha256.Size]byte, sig signature) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.recent == nil || len(s.recent) >= cacheLen {
		s.old, s.recent = s.recent, map[[sha256.Size]byte]signature{}
	}
	s.recent[id] = sig
}
