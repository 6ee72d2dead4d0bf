package drafts

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/wire"
)

func (c *conn) forward(m dso.Message) { c.unread = dso.AppendFrame(c.unread, m.Bytes()) }

// fail has the server reset the connection, by a message that is fatal to it.
func (c *conn) fail() { c.forward(dso.Message{TLVs: []dso.TLV{{Type: typeUnknown}}}) }

func (c *conn) translateIn(msg []byte) {
	parse, headerLen := dso.Parse, wire.HeaderLen
	if c.dialect == Signal01 {
		parse, headerLen = parseShort, shortHeaderLen
	}
	m, err := parse(msg)
	switch {
	case len(msg) < headerLen, err != nil && m.Response, c.dialect == Signal01 && !m.Response && m.Rcode != 0:
		c.fail()
	case err != nil:
		c.owed = append(c.owed, dso.Message{ID: m.ID, Response: true, Rcode: dns.RcodeFormatError})
	case m.Response:
		asked, known := c.awaited[m.ID]
		if delete(c.awaited, m.ID); !known || asked == dso.TypePush && m.Rcode != dns.RcodeSuccess {
			c.fail()
		}
	case c.byDraftID[m.ID] != nil:
		c.fail()
	case c.dialect == Signal01:
		c.request01(m)
	default:
		c.request(m)
	}
}

// begin forwards a request under a new ID.
func (c *conn) begin(op *operation, tlvs []dso.TLV) {
	if len(c.operations) >= math.MaxUint16 {
		c.fail()
		return
	}
	for c.lastID++; c.lastID == 0 || c.operations[c.lastID] != nil; {
		c.lastID++
	}
	op.id, op.primary = c.lastID, tlvs[0].Type
	if c.operations[op.id] = op; op.primary == dso.TypeSubscribe {
		c.byDraftID[op.draftID] = op
	}
	c.greeted = true
	c.forward(dso.Message{ID: op.id, TLVs: tlvs})
}

func (c *conn) end(op *operation) {
	if delete(c.operations, op.id); op.primary == dso.TypeSubscribe {
		delete(c.byDraftID, op.draftID)
	}
}

func (c *conn) request01(m dso.Message) {
	op := &operation{draftID: m.ID}
	switch tlv := m.TLVs[0]; {
	case tlv.Type == typeTerminate:
		c.fail()
	case tlv.Type != typeIdleTimeout:
		c.begin(op, []dso.TLV{{Type: typeUnknown}})
	case len(tlv.Data) != 4:
		c.begin(op, []dso.TLV{{Type: dso.TypeKeepalive}}) // which is as malformed
	default:
		// The server aborts at twice its timeouts, and the draft at the one.
		const least = 10 * time.Second
		half := max(time.Duration(binary.BigEndian.Uint32(tlv.Data))*time.Millisecond, least) / 2
		c.begin(op, []dso.TLV{dso.Timeouts{Inactivity: half, Keepalive: half}.TLV()})
		// Here every message is activity. This one, which matches no
		// subscription, is activity to the server and nothing else.
		c.forward(dso.Message{TLVs: []dso.TLV{dso.Unsubscribe(0)}})
	}
}

func (c *conn) request(draft dso.Message) {
	primary, answered := draft.TLVs[0], true
	if c.dialect == Signal05 {
		primary.Type, answered = primary.Type&^ackBit, primary.Type&ackBit != 0
	}
	m := dso.Message{ID: draft.ID, TLVs: []dso.TLV{primary}}
	if slices.ContainsFunc(draft.TLVs[1:], func(tlv dso.TLV) bool { return tlv.Type == typePadding }) {
		m.TLVs = append(m.TLVs, dso.TLV{Type: dso.TypePadding})
	}
	reply := func(rcode int) {
		if answered {
			c.owed = append(c.owed, m.Reply(rcode))
		}
	}
	switch op := (&operation{draftID: m.ID, silent: !answered}); {
	case primary.Type == typeRetryDelay, primary.Type == dso.TypePush, primary.Type == dso.TypeKeepalive && !answered:
		c.fail()
	case primary.Type == dso.TypeUnsubscribe:
		reply(c.unsubscribe(primary.Data))
	case primary.Type == dso.TypeReconfirm:
		reply(c.reconfirm(primary.Data))
	case primary.Type == dso.TypeKeepalive, primary.Type == dso.TypeSubscribe:
		c.begin(op, m.TLVs)
	default:
		m.TLVs[0] = dso.TLV{Type: typeUnknown}
		c.begin(op, m.TLVs)
	}
}

func (c *conn) unsubscribe(data []byte) (rcode int) {
	if len(data) != 2 {
		return dns.RcodeFormatError
	}
	op := c.byDraftID[binary.BigEndian.Uint16(data)]
	if op == nil {
		return dns.RcodeNameError
	}
	c.end(op)
	c.forward(dso.Message{TLVs: []dso.TLV{dso.Unsubscribe(op.id)}})
	return dns.RcodeSuccess
}

func (c *conn) reconfirm(data []byte) (rcode int) {
	r := wire.NewReader(data, 0)
	q, err := r.Question()
	rest := r.Rest()
	switch {
	case err != nil, q.Type == dns.TypeANY, q.Class == dns.ClassANY, len(rest) < 2, int(binary.BigEndian.Uint16(rest)) != len(rest)-2:
		return dns.RcodeFormatError
	case q.Class != dns.ClassINET || !c.serves(q.Name):
		return dns.RcodeNotAuth
	}
	_, _ = r.Data(dns.TypeNULL, 2) // steps over the RDLEN
	// Pointers count from the TLV here, and from the header in the RFC.
	rdata, err := r.Data(q.Type, len(rest)-2)
	if err != nil {
		return dns.RcodeFormatError
	}
	if !c.greeted { // the RFC wants a request first
		c.begin(&operation{silent: true}, []dso.TLV{dso.Timeouts{Inactivity: dso.DefaultTimeout, Keepalive: dso.Forever}.TLV()})
	}
	c.forward(dso.Message{TLVs: []dso.TLV{dso.Reconfirm(wire.Record{Name: q.Name, Type: q.Type, Data: rdata})}})
	return dns.RcodeSuccess
}
