// Package dso encodes DNS Stateful Operations (RFC 8490) and the DNS Push
// messages built on them (RFC 8765), and keeps a session's timers. It opens
// no connections and starts no goroutines.
package dso

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/sdproxy/sdproxy/wire"
)

// Opcode marks a DNS message as a DSO message.
const Opcode = 6

// RcodeTypeNotImplemented is DSOTYPENI.
const RcodeTypeNotImplemented = 11

// Type is the kind of a TLV.
type Type uint16

// The types of RFC 8490 §10.3 and RFC 8765 §8.
const (
	TypeKeepalive   Type = 0x01
	TypeRetryDelay  Type = 0x02
	TypePadding     Type = 0x03
	TypeSubscribe   Type = 0x40
	TypePush        Type = 0x41
	TypeUnsubscribe Type = 0x42
	TypeReconfirm   Type = 0x43

	// TypeHops, from the range for local use, is an additional TLV on a
	// SUBSCRIBE that a proxy relays. Its one byte counts the relays so far.
	// Other servers ignore it (RFC 8490 §5.4.5).
	TypeHops Type = 0xF8D0
	// TypePurpose is another such TLV. Its one byte says what the answers are
	// for, in the values of package lookup's Purpose.
	TypePurpose Type = 0xF8D1
)

const (
	tlvHeaderLen = 4
	primaryStart = wire.HeaderLen + tlvHeaderLen
	paddingBlock = 468 // RFC 8467 §4.1
)

// ErrFormat is wrapped by every error about a message's bytes.
var ErrFormat = errors.New("malformed DSO message")

func formatError(reason string) error { return fmt.Errorf("%w: %s", ErrFormat, reason) }

// A TLV is one operation or modifier.
type TLV struct {
	Type Type
	Data []byte
}

// A Message is a request, a response, or, if ID is zero, a unidirectional
// message. The first TLV of all but a response is the primary one.
type Message struct {
	ID       uint16
	Response bool
	Rcode    int
	TLVs     []TLV

	raw []byte // compression pointers count from here
}

// IsDSO reports whether msg starts like a DSO message.
func IsDSO(msg []byte) bool { return len(msg) > 2 && msg[2]>>3&0xF == Opcode }

// Parse reads a message, which goes on referring to msg. With an error, ID
// and Response are still set if msg has a whole header.
func Parse(msg []byte) (Message, error) {
	header, err := wire.ReadHeader(msg)
	if err != nil {
		return Message{}, formatError("shorter than a header")
	}
	m := Message{ID: header.ID, Response: header.Flags&wire.FlagResponse != 0, Rcode: header.Rcode(), raw: msg}
	switch {
	case header.Opcode() != Opcode:
		return m, formatError("another opcode")
	case header.Questions|header.Answers|header.Authorities|header.Additionals != 0:
		return m, formatError("a count field is not zero") // RFC 8490 §5.4
	}
	m.TLVs, err = ParseTLVs(msg[wire.HeaderLen:])
	if err != nil {
		return m, err
	}
	if len(m.TLVs) == 0 && !m.Response {
		return m, formatError("no primary TLV") // §5.4.2
	}
	return m, nil
}

// ParseTLVs reads the TLVs that fill data.
func ParseTLVs(data []byte) ([]TLV, error) {
	var tlvs []TLV
	for len(data) > 0 {
		if len(data) < tlvHeaderLen {
			return nil, formatError("bytes after the last TLV")
		}
		end := tlvHeaderLen + int(binary.BigEndian.Uint16(data[2:]))
		if end > len(data) {
			return nil, formatError("a TLV runs past the end")
		}
		tlvs = append(tlvs, TLV{Type(binary.BigEndian.Uint16(data)), data[tlvHeaderLen:end]})
		data = data[end:]
	}
	return tlvs, nil
}

// Find returns the first TLV of a type.
func (m Message) Find(t Type) (TLV, bool) {
	for _, tlv := range m.TLVs {
		if tlv.Type == t {
			return tlv, true
		}
	}
	return TLV{}, false
}

// Reply returns the response to m, padded if m is (RFC 8490 §7.3).
func (m Message) Reply(rcode int, tlvs ...TLV) Message {
	reply := Message{ID: m.ID, Response: true, Rcode: rcode, TLVs: tlvs}
	if _, padded := m.Find(TypePadding); padded {
		length := len(reply.Bytes()) + tlvHeaderLen
		reply.TLVs = append(reply.TLVs, TLV{TypePadding, make([]byte, (paddingBlock-length%paddingBlock)%paddingBlock)})
	}
	return reply
}

// Bytes returns the wire form of m.
func (m Message) Bytes() []byte {
	header := wire.Header{ID: m.ID, Flags: Opcode<<11 | uint16(m.Rcode&0xF)}
	if m.Response {
		header.Flags |= wire.FlagResponse
	}
	msg := header.Append(make([]byte, 0, 32))
	for _, tlv := range m.TLVs {
		msg = binary.BigEndian.AppendUint16(msg, uint16(tlv.Type))
		msg = binary.BigEndian.AppendUint16(msg, uint16(len(tlv.Data)))
		msg = append(msg, tlv.Data...)
	}
	return msg
}

// primary returns a reader of the primary TLV's data.
func (m Message) primary() *wire.Reader {
	msg := m.raw
	if msg == nil {
		msg = m.Bytes()
	}
	if len(m.TLVs) == 0 {
		return wire.NewReader(nil, 0)
	}
	return wire.NewReader(msg[:primaryStart+len(m.TLVs[0].Data)], primaryStart)
}
