package wire

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"

	"github.com/miekg/dns"
)

// A Question asks for the records of one name and type in class IN.
type Question struct {
	Name Name
	Type uint16
}

// Fold returns q with its name folded, for use as a map key.
func (q Question) Fold() Question { return Question{q.Name.Fold(), q.Type} }

// Matches reports whether r answers q.
func (q Question) Matches(r Record) bool {
	return (q.Type == r.Type || q.Type == dns.TypeANY) && q.Name.Equal(r.Name)
}

func (q Question) String() string { return q.Name.String() + " " + dns.Type(q.Type).String() }

// A Record is a resource record of class IN.
type Record struct {
	Name Name
	Type uint16
	TTL  uint32
	Data string // RDATA, uncompressed
}

// A Key identifies a record regardless of its TTL and the case of its names.
type Key struct {
	question Question
	data     string
}

// Key returns the identity of r.
func (r Record) Key() Key { return Key{r.Question().Fold(), r.FoldedData()} }

// FoldedData returns the RDATA with its names in lower case. That tells r from
// the other records of its name and type, in less memory than a [Key].
func (r Record) FoldedData() string {
	folded, _ := r.MapNames(func(n Name) (Name, bool) { return n.Fold(), true })
	return folded.Data
}

// Question returns the question that asks for exactly r's name and type.
func (r Record) Question() Question { return Question{r.Name, r.Type} }

// Len returns the length of r on the wire, uncompressed.
func (r Record) Len() int { return r.Name.Len() + fixedRecordLen + len(r.Data) }

// NewAddress returns an A or AAAA record.
func NewAddress(name Name, ttl uint32, addr netip.Addr) Record {
	addr = addr.Unmap()
	if addr.Is4() {
		return Record{name, dns.TypeA, ttl, string(addr.AsSlice())}
	}
	return Record{name, dns.TypeAAAA, ttl, string(addr.AsSlice())}
}

// NewPTR returns a PTR record.
func NewPTR(name Name, ttl uint32, target Name) Record {
	return Record{name, dns.TypePTR, ttl, string(target.Append(nil))}
}

// NewSRV returns an SRV record.
func NewSRV(name Name, ttl uint32, priority, weight, port uint16, target Name) Record {
	var data []byte
	for _, field := range []uint16{priority, weight, port} {
		data = binary.BigEndian.AppendUint16(data, field)
	}
	return Record{name, dns.TypeSRV, ttl, string(target.Append(data))}
}

// NewTXT returns a TXT record. Each string is cut to 255 bytes. No strings
// means one empty string (RFC 6763 §6.1).
func NewTXT(name Name, ttl uint32, texts ...string) Record {
	if len(texts) == 0 {
		texts = []string{""}
	}
	var data []byte
	for _, text := range texts {
		text = text[:min(len(text), 255)]
		data = append(append(data, byte(len(text))), text...)
	}
	return Record{name, dns.TypeTXT, ttl, string(data)}
}

// Addr returns the address of an A or AAAA record.
func (r Record) Addr() (netip.Addr, bool) {
	if r.Type != dns.TypeA && r.Type != dns.TypeAAAA {
		return netip.Addr{}, false
	}
	return netip.AddrFromSlice([]byte(r.Data))
}

// Port returns the port of an SRV record, and 0 for any other.
func (r Record) Port() uint16 {
	if r.Type != dns.TypeSRV || len(r.Data) < 6 {
		return 0
	}
	return uint16(r.Data[4])<<8 | uint16(r.Data[5])
}

// Texts returns the strings of a TXT record.
func (r Record) Texts() []string {
	texts, _ := characterStrings(r.Data)
	return texts
}

// RR converts r to its typed form.
func (r Record) RR() (dns.RR, error) {
	header := dns.RR_Header{Name: r.Name.ZoneText(), Rrtype: r.Type, Class: dns.ClassINET, Ttl: r.TTL, Rdlength: uint16(len(r.Data))}
	rr, _, err := dns.UnpackRRWithHeader(header, []byte(r.Data), 0)
	return rr, err
}

// FromRR converts a typed record, whose class it ignores.
func FromRR(rr dns.RR) (Record, error) {
	packed := make([]byte, dns.Len(rr)+1)
	end, err := dns.PackRR(rr, packed, 0, nil, false)
	if err != nil {
		return Record{}, err
	}
	r, err := NewReader(packed[:end], 0).Record()
	return r.Record, err
}

// DataText returns the RDATA as a zone file spells it, in printable ASCII.
func (r Record) DataText() string {
	if rr, err := r.RR(); err == nil {
		if text, ok := strings.CutPrefix(rr.String(), rr.Header().String()); ok && r.isSpeltBy(text) {
			return text
		}
	}
	return fmt.Sprintf(`\# %d %x`, len(r.Data), r.Data) // RFC 3597 §5
}

// isSpeltBy reports whether text is printable and stands for r's RDATA alone.
// The library prints some types raw, and drops parts of others.
func (r Record) isSpeltBy(text string) bool {
	if text == "" || strings.ContainsFunc(text, func(c rune) bool { return c < ' ' || c > '~' }) {
		return false
	}
	rr, err := dns.NewRR(fmt.Sprintf(". 0 IN %v %s", dns.Type(r.Type), text))
	if err != nil || rr == nil {
		return false
	}
	parsed, err := FromRR(rr)
	return err == nil && parsed.Data == r.Data
}

// String returns r as a line of a zone file.
func (r Record) String() string {
	return fmt.Sprintf("%s %d %s %s", r.Name.ZoneText(), r.TTL, dns.Type(r.Type), r.DataText())
}
