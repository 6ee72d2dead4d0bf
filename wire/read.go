package wire

import (
	"encoding/binary"
	"errors"

	"github.com/miekg/dns"
)

// HeaderLen is the length of a DNS message's header.
const HeaderLen = 12

const (
	fixedRecordLen = 10 // type, class, TTL and RDLENGTH
	pointerBits    = 0xC0
	maxPointers    = 127 // a name cannot have more labels
)

// Bits of [Header.Flags].
const (
	FlagResponse      = 1 << 15
	FlagAuthoritative = 1 << 10
	FlagTruncated     = 1 << 9
)

var (
	// ErrMalformed means that the rest of a message cannot be read.
	ErrMalformed = errors.New("malformed DNS message")
	// ErrBadRecord means that one record cannot be used. Reading may go on.
	ErrBadRecord = errors.New("malformed record")
)

// Header is the start of every DNS message (RFC 1035 §4.1.1).
type Header struct {
	ID, Flags                                    uint16
	Questions, Answers, Authorities, Additionals uint16
}

// ReadHeader returns the header of msg.
func ReadHeader(msg []byte) (Header, error) {
	if len(msg) < HeaderLen {
		return Header{}, ErrMalformed
	}
	word := func(i int) uint16 { return binary.BigEndian.Uint16(msg[2*i:]) }
	return Header{word(0), word(1), word(2), word(3), word(4), word(5)}, nil
}

// Opcode returns the kind of message.
func (h Header) Opcode() int { return int(h.Flags >> 11 & 0xF) }

// Rcode returns the response code.
func (h Header) Rcode() int { return int(h.Flags & 0xF) }

// Append appends the wire form of h to dst.
func (h Header) Append(dst []byte) []byte {
	for _, word := range [...]uint16{h.ID, h.Flags, h.Questions, h.Answers, h.Authorities, h.Additionals} {
		dst = binary.BigEndian.AppendUint16(dst, word)
	}
	return dst
}

// A ClassQuestion is a question with the class field that it has in a message.
type ClassQuestion struct {
	Question
	Class uint16
}

// A ClassRecord is a record with the class field that it has in a message.
type ClassRecord struct {
	Record
	Class uint16
}

// A Reader reads a message item by item, so that a bad record costs only
// itself. What it returns does not refer to the message.
type Reader struct {
	msg []byte
	off int
}

// NewReader returns a Reader that starts at offset.
func NewReader(msg []byte, offset int) *Reader { return &Reader{msg, offset} }

// Rest returns the bytes not yet read.
func (r *Reader) Rest() []byte { return r.msg[r.off:] }

// Question reads a name, a type and a class.
func (r *Reader) Question() (ClassQuestion, error) {
	q, nameOK, err := r.question()
	if err == nil && !nameOK {
		err = ErrMalformed
	}
	return q, err
}

func (r *Reader) question() (q ClassQuestion, nameOK bool, err error) {
	var buf [maxName]byte
	labels, next, nameOK := expandName(buf[:0], r.msg, r.off)
	if next < 0 || next+4 > len(r.msg) {
		return q, false, ErrMalformed
	}
	q.Name = Name{string(labels)}
	q.Type, q.Class = binary.BigEndian.Uint16(r.msg[next:]), binary.BigEndian.Uint16(r.msg[next+2:])
	r.off = next + 4
	return q, nameOK, nil
}

// Record reads a resource record and expands the names in its RDATA. With
// [ErrBadRecord] it returns all fields but Data.
func (r *Reader) Record() (ClassRecord, error) {
	q, nameOK, err := r.question()
	if err != nil || r.off+6 > len(r.msg) {
		return ClassRecord{}, ErrMalformed
	}
	record := ClassRecord{Record{Name: q.Name, Type: q.Type, TTL: binary.BigEndian.Uint32(r.msg[r.off:])}, q.Class}
	length := int(binary.BigEndian.Uint16(r.msg[r.off+4:]))
	r.off += 6
	record.Data, err = r.Data(q.Type, length)
	if err == nil && !nameOK {
		err = ErrBadRecord
	}
	return record, err
}

// Data reads length bytes of RDATA and expands the names in it.
func (r *Reader) Data(rrtype uint16, length int) (string, error) {
	start, end := r.off, r.off+length
	if end > len(r.msg) {
		return "", ErrMalformed
	}
	r.off = end
	data, ok := expandData(r.msg, start, end, layoutOf(rrtype))
	if rrtype == dns.TypeTXT && data == "" {
		data = "\x00" // RFC 6763 §6.1
	}
	if !ok || !(Record{Type: rrtype, Data: data}).wellFormed() {
		return "", ErrBadRecord
	}
	return data, nil
}

func expandData(msg []byte, off, end int, l layout) (string, bool) {
	if l.names == 0 {
		return string(msg[off:end]), true
	}
	if off+l.before > end {
		return "", false
	}
	data := append(make([]byte, 0, 256), msg[off:off+l.before]...)
	off += l.before
	for range l.names {
		var ok bool
		data, off, ok = expandName(data, msg, off)
		if !ok || off > end {
			return "", false
		}
		data = append(data, 0)
	}
	return string(append(data, msg[off:end]...)), l.after == anyLength || end-off == l.after
}

// expandName appends the labels of the name at off. next is the offset after
// the name, or -1 if unknown; it can be known for a name that is not ok.
func expandName(dst, msg []byte, off int) (out []byte, next int, ok bool) {
	start, pointers := len(dst), 0
	next = -1
	for off < len(msg) {
		length := int(msg[off])
		switch {
		case length == 0:
			if next < 0 {
				next = off + 1
			}
			return dst, next, len(dst)-start < maxName
		case length >= pointerBits && off+1 < len(msg) && pointers < maxPointers:
			if next < 0 {
				next = off + 2
			}
			off = (length-pointerBits)<<8 | int(msg[off+1])
			pointers++
		case length <= maxLabel && off+length < len(msg) && (next < 0 || len(dst)-start < maxName):
			dst = append(dst, msg[off:off+1+length]...)
			off += 1 + length
		default:
			return dst, next, false
		}
	}
	return dst, next, false
}
