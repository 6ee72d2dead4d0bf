package wire

import (
	"slices"

	"github.com/miekg/dns"
)

// A layout says where the names are in a type's RDATA.
type layout struct {
	before, names, after int // bytes, count, bytes or anyLength
	compress             Compression
}

const anyLength = -1

// layoutOf covers the types of RFC 6762 §18.14 and service bindings. Others
// have no names.
func layoutOf(rrtype uint16) layout {
	switch rrtype {
	case dns.TypePTR, dns.TypeCNAME, dns.TypeNS:
		return layout{0, 1, 0, CompressUnicast}
	case dns.TypeSOA:
		return layout{0, 2, 20, CompressUnicast}
	case dns.TypeMX:
		return layout{2, 1, 0, CompressUnicast}
	case dns.TypeSRV:
		return layout{6, 1, 0, CompressMulticast}
	case dns.TypeDNAME:
		return layout{0, 1, 0, CompressMulticast}
	case dns.TypeAFSDB, dns.TypeRT, dns.TypeKX:
		return layout{2, 1, 0, CompressMulticast}
	case dns.TypeRP:
		return layout{0, 2, 0, CompressMulticast}
	case dns.TypePX:
		return layout{2, 2, 0, CompressMulticast}
	case dns.TypeNSEC:
		return layout{0, 1, anyLength, CompressMulticast}
	case dns.TypeSVCB, dns.TypeHTTPS:
		return layout{2, 1, anyLength, CompressNone}
	}
	return layout{}
}

// fields is RDATA taken apart at its names.
type fields struct {
	before, after string
	names         [2]Name
	count         int
}

// fields fails for types without names and for RDATA that is not well formed.
func (r Record) fields() (f fields, ok bool) {
	l := layoutOf(r.Type)
	if l.names == 0 || len(r.Data) < l.before {
		return f, false
	}
	f.before, f.after, f.count = r.Data[:l.before], r.Data[l.before:], l.names
	for i := range l.names {
		end := 0
		for end < len(f.after) && f.after[end] != 0 && f.after[end] <= maxLabel {
			end += 1 + int(f.after[end])
		}
		if end >= len(f.after) || f.after[end] != 0 {
			return f, false
		}
		f.names[i], f.after = Name{f.after[:end]}, f.after[end+1:]
	}
	return f, true
}

// Target returns the first name in the RDATA, if the type has one.
func (r Record) Target() (Name, bool) {
	f, ok := r.fields()
	return f.names[0], ok
}

// MapNames returns r with each name in its RDATA replaced. It fails if
// replace does.
func (r Record) MapNames(replace func(Name) (Name, bool)) (Record, bool) {
	f, ok := r.fields()
	if !ok {
		return r, true
	}
	original := f.names
	for i := range f.count {
		f.names[i], ok = replace(f.names[i])
		if !ok {
			return r, false
		}
	}
	if f.names != original {
		data := append(make([]byte, 0, 256), f.before...)
		for _, name := range f.names[:f.count] {
			data = name.Append(data)
		}
		r.Data = string(append(data, f.after...))
	}
	return r, true
}

// NewNSEC returns an NSEC record that lists types.
func NewNSEC(name Name, ttl uint32, next Name, types []uint16) Record {
	data := next.Append(nil)
	block := -1 // offset of the current block's header
	for _, t := range slices.Sorted(slices.Values(types)) {
		window, octet := byte(t>>8), byte(t)/8
		if block < 0 || data[block] != window {
			block, data = len(data), append(data, window, 0)
		}
		for ; data[block+1] <= octet; data[block+1]++ {
			data = append(data, 0)
		}
		data[len(data)-1] |= 0x80 >> (t % 8)
	}
	return Record{name, dns.TypeNSEC, ttl, string(data)}
}

// Lists reports whether r is an NSEC record whose bitmap has rrtype.
func (r Record) Lists(rrtype uint16) bool {
	f, ok := r.fields()
	if !ok || r.Type != dns.TypeNSEC || !validBitmap(f.after) {
		return false
	}
	octet := int(byte(rrtype) / 8)
	for rest := f.after; rest != ""; rest = rest[2+int(rest[1]):] {
		if rest[0] == byte(rrtype>>8) {
			return octet < int(rest[1]) && rest[2+octet]&(0x80>>(rrtype%8)) != 0
		}
	}
	return false
}

func validBitmap(blocks string) bool {
	for blocks != "" {
		if len(blocks) < 2 || blocks[1] < 1 || blocks[1] > 32 || len(blocks) < 2+int(blocks[1]) {
			return false
		}
		blocks = blocks[2+int(blocks[1]):]
	}
	return true
}

func characterStrings(data string) (texts []string, ok bool) {
	for data != "" {
		end := 1 + int(data[0])
		if end > len(data) {
			return texts, false
		}
		texts, data = append(texts, data[1:end]), data[end:]
	}
	return texts, true
}

// wellFormed reports whether a client can parse the RDATA. One record that it
// cannot would cost it the whole answer.
func (r Record) wellFormed() bool {
	switch r.Type {
	case dns.TypePTR, dns.TypeSRV, dns.TypeOPT:
		return true // checked while their names were expanded, or not data at all
	case dns.TypeA:
		return len(r.Data) == 4
	case dns.TypeAAAA:
		return len(r.Data) == 16
	case dns.TypeTXT:
		_, ok := characterStrings(r.Data)
		return ok
	case dns.TypeHINFO:
		texts, ok := characterStrings(r.Data)
		return ok && len(texts) == 2
	case dns.TypeNSEC:
		f, ok := r.fields()
		return ok && validBitmap(f.after)
	}
	if _, known := dns.TypeToRR[r.Type]; known && r.Data == "" {
		return r.Type == dns.TypeNULL || r.Type == dns.TypeAPL || r.Type == dns.TypeANY
	}
	_, err := r.RR()
	return err == nil
}
