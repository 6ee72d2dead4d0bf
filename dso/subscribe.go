package dso

import (
	"encoding/binary"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// Subscribe returns a SUBSCRIBE TLV (RFC 8765 §6.2.1).
func Subscribe(q wire.Question) TLV { return TLV{TypeSubscribe, appendQuestion(q)} }

// Unsubscribe returns an UNSUBSCRIBE TLV for the SUBSCRIBE that had id (§6.4.1).
func Unsubscribe(id uint16) TLV { return TLV{TypeUnsubscribe, binary.BigEndian.AppendUint16(nil, id)} }

// Reconfirm returns a RECONFIRM TLV (§6.5.1).
func Reconfirm(r wire.Record) TLV {
	return TLV{TypeReconfirm, append(appendQuestion(r.Question()), r.Data...)}
}

func appendQuestion(q wire.Question) []byte {
	data := binary.BigEndian.AppendUint16(q.Name.Append(nil), q.Type)
	return binary.BigEndian.AppendUint16(data, dns.ClassINET)
}

// Question reads the primary TLV as one name, type and class. That is a
// SUBSCRIBE, and the UNSUBSCRIBE of Apple's client.
func (m Message) Question() (wire.ClassQuestion, error) {
	r := m.primary()
	q, err := r.Question()
	if err != nil || len(r.Rest()) > 0 {
		return q, formatError("not exactly one name, type and class")
	}
	return q, nil
}

// Doubted reads a RECONFIRM. The RFC's form has no RDLEN and that of Apple's
// proxy has one, so there may be two readings; the caller takes the one that
// it holds. There are none if the RDATA does not suit its type.
func (m Message) Doubted() ([]wire.ClassRecord, error) {
	r := m.primary()
	q, err := r.Question()
	switch {
	case err != nil:
		return nil, formatError("RECONFIRM has no name, type and class")
	case q.Type == dns.TypeANY || q.Class == dns.ClassANY:
		return nil, formatError("RECONFIRM of type or class ANY")
	}
	var readings []wire.ClassRecord
	read := func(r wire.Reader) {
		data, err := r.Data(q.Type, len(r.Rest()))
		if err == nil {
			readings = append(readings, wire.ClassRecord{Record: wire.Record{Name: q.Name, Type: q.Type, Data: data}, Class: q.Class})
		}
	}
	read(*r)
	if rest := r.Rest(); len(rest) >= 2 && int(binary.BigEndian.Uint16(rest)) == len(rest)-2 {
		_, _ = r.Data(dns.TypeNULL, 2) // steps over the RDLEN, which is known to be there
		read(*r)
	}
	return readings, nil
}
