package mdns

import (
	"errors"
	"math"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	port         = 5353
	maxPacketLen = 9000 // §17
	// classTopBit is "unicast response" in a question and "cache flush" in a
	// record (§18.12, §18.13).
	classTopBit = 1 << 15
)

// mirrorMark ends every packet of a proxying responder, so that no proxy takes
// a copy for an original. With a TTL of zero it enters no cache.
var mirrorMark = wire.NewTXT(wire.MustName("_sdproxy-mirror.local"), 0)

type question struct {
	wire.Question
	unicast bool
}

type record struct {
	wire.Record
	flush bool
}

// A message is what could be read of a packet.
type message struct {
	wire.Header
	questions                         []question
	answers, authorities, additionals []record
	badRecords                        int
	mirrored                          bool
}

func (m *message) isResponse() bool  { return m.Flags&wire.FlagResponse != 0 }
func (m *message) isTruncated() bool { return m.Flags&wire.FlagTruncated != 0 }

// parse keeps every item that it can read. It fails only on the header.
func parse(data []byte) (*message, error) {
	header, err := wire.ReadHeader(data)
	if err != nil {
		return nil, err
	}
	m := &message{Header: header}
	r := wire.NewReader(data, wire.HeaderLen)
	var asked smallmap.Map[wire.Question, struct{}] // a repeated one would multiply the answers
	for range header.Questions {
		q, err := r.Question()
		if err != nil {
			m.badRecords++
			return m, nil //nolint:nilerr // what came before is kept
		}
		_, isRepeated := asked.Get(q.Fold())
		if class := q.Class &^ classTopBit; !isRepeated && (class == dns.ClassINET || class == dns.ClassANY) {
			asked.Set(q.Fold(), struct{}{})
			m.questions = append(m.questions, question{q.Question, q.Class&classTopBit != 0})
		}
	}
	_ = m.readSection(r, header.Answers, &m.answers) &&
		m.readSection(r, header.Authorities, &m.authorities) &&
		m.readSection(r, header.Additionals, &m.additionals)
	return m, nil
}

// readSection reports whether reading can go on.
func (m *message) readSection(r *wire.Reader, count uint16, section *[]record) bool {
	for range count {
		rr, err := r.Record()
		switch {
		case err != nil:
			m.badRecords++
			if !errors.Is(err, wire.ErrBadRecord) {
				return false
			}
		case rr.Class&^classTopBit != dns.ClassINET || isMetaType(rr.Type):
		case rr.Record == mirrorMark:
			m.mirrored = true
		default:
			rr.TTL = min(rr.TTL, math.MaxInt32)
			*section = append(*section, record{rr.Record, rr.Class&classTopBit != 0})
		}
	}
	return true
}

// isMetaType reports whether a type is never data (RFC 6895 §3.1).
func isMetaType(rrtype uint16) bool {
	return rrtype == 0 || rrtype == dns.TypeOPT || 128 <= rrtype && rrtype <= 255
}

// A draft is a packet being written, section by section.
type draft struct {
	*wire.Builder
	header wire.Header
}

func newDraft(flags uint16, limit int) *draft {
	return &draft{wire.NewBuilder(wire.HeaderLen, limit, wire.CompressMulticast), wire.Header{Flags: flags}}
}

func (d *draft) question(q wire.Question) bool { return d.ask(question{Question: q}) }

func (d *draft) ask(q question) bool {
	class := uint16(dns.ClassINET)
	if q.unicast {
		class |= classTopBit
	}
	return count(d.Question(q.Question, class), &d.header.Questions)
}

func (d *draft) record(r record, section *uint16) bool {
	class := uint16(dns.ClassINET)
	if r.flush {
		class |= classTopBit
	}
	return count(d.Record(r.Record, class), section)
}

func count(added bool, section *uint16) bool {
	if added {
		*section++
	}
	return added
}

func (d *draft) isEmpty() bool { return len(d.Bytes()) == wire.HeaderLen }

func (d *draft) finish() []byte {
	d.header.Append(d.Bytes()[:0])
	return d.Bytes()
}
