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

// fail has the server reset the connection.
func (c *conn) fail(why Fault) { c.fault = why }

// translateIn queues the frames, if any, that stand for msg.
func (c *conn) translateIn(msg []byte) {
	switch {
	case c.terminated: // ignored (-05, Outstanding Operations)
	case dso.IsDSO(msg):
		c.translateDSO(msg)
	default:
		c.unread = dso.AppendFrame(c.unread, msg)
	}
	// A message that ends here is activity too (-05, Inactive DSO Sessions),
	// and so is an Idle Timeout (-01, Session Lifecycle).
	endsHere := len(c.unread) == 0
	if endsHere || c.dialect == Signal01 {
		c.session.NoteRequest()
	}
	if endsHere {
		c.session.MessageEnded()
	}
}

func (c *conn) translateDSO(msg []byte) {
	parse, headerLen := dso.Parse, wire.HeaderLen
	if c.dialect == Signal01 {
		parse, headerLen = parseShort, shortHeaderLen
	}
	m, err := parse(msg)
	switch {
	case len(msg) < headerLen, err != nil && m.Response, c.dialect == Signal01 && !m.Response && m.Rcode != 0:
		c.fail("a malformed message")
	case err != nil:
		c.malformed(m.ID, msg[shortHeaderLen:headerLen], msg[headerLen:])
	case m.Response:
		asked, known := c.awaited[m.ID]
		delete(c.awaited, m.ID)
		if !known || asked == dso.TypePush && m.Rcode != dns.RcodeSuccess {
			c.fail("a response to no request, or a refused PUSH")
		}
	case c.byDraftID[m.ID] != nil:
		c.fail("the message ID of a subscription used again")
	case c.dialect == Signal01:
		c.request01(m)
	default:
		c.request(m)
	}
}

// malformed answers a request that does not parse.
func (c *conn) malformed(id uint16, counts, tlvs []byte) {
	response := dso.Message{ID: id, Response: true, Rcode: dns.RcodeFormatError}
	if len(tlvs) >= 2 {
		switch primary := dso.Type(binary.BigEndian.Uint16(tlvs)); {
		case c.dialect == Signal01:
			response.TLVs = []dso.TLV{{Type: primary}}
		case c.dialect == Signal05 && primary&ackBit == 0 && binary.BigEndian.Uint64(counts) == 0:
			return // a response would be fatal to the client (-05, Message Handling)
		}
	}
	c.owed = append(c.owed, response)
}

// begin forwards a request under a new ID.
func (c *conn) begin(op *operation, tlvs []dso.TLV) {
	if len(c.operations) >= math.MaxUint16 {
		c.fail("too many operations at once")
		return
	}
	for c.lastID++; c.lastID == 0 || c.operations[c.lastID] != nil; {
		c.lastID++
	}
	op.id, op.primary = c.lastID, tlvs[0].Type
	c.operations[op.id] = op
	if op.primary == dso.TypeSubscribe {
		c.byDraftID[op.draftID] = op
	}
	c.forward(dso.Message{ID: op.id, TLVs: tlvs})
}

func (c *conn) end(op *operation) {
	delete(c.operations, op.id)
	if op.primary == dso.TypeSubscribe {
		delete(c.byDraftID, op.draftID)
	}
}

func (c *conn) request01(m dso.Message) {
	op := &operation{draftID: m.ID, asked: m.TLVs[0].Type}
	switch tlv := m.TLVs[0]; {
	case tlv.Type == typeTerminate:
		c.fail("a message that only a server may send")
	case tlv.Type != typeIdleTimeout:
		c.begin(op, []dso.TLV{{Type: typeUnknown}})
	case len(tlv.Data) != 4:
		c.begin(op, []dso.TLV{{Type: dso.TypeKeepalive}}) // which is as malformed
	default:
		// The server aborts at twice its timeouts, and the draft at the one.
		const least = 10 * time.Second
		half := max(time.Duration(binary.BigEndian.Uint32(tlv.Data))*time.Millisecond, least) / 2
		c.begin(op, []dso.TLV{dso.Timeouts{Inactivity: half, Keepalive: half}.TLV()})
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
	reply := func(rcode int, tlvs ...dso.TLV) {
		if answered {
			c.owed = append(c.owed, m.Reply(rcode, tlvs...))
		}
	}
	op := &operation{draftID: m.ID, silent: !answered}
	switch {
	case primary.Type == typeRetryDelay, primary.Type == dso.TypePush, primary.Type == dso.TypeKeepalive && !answered:
		c.fail("a message that a client may not send")
	case primary.Type == dso.TypeUnsubscribe:
		reply(c.unsubscribe(primary.Data))
	case primary.Type == dso.TypeReconfirm:
		reply(c.reconfirm(primary.Data, answered))
	case primary.Type == dso.TypeSubscribe:
		if rcode := checkSubscribe(primary.Data); rcode != dns.RcodeSuccess {
			reply(rcode, dso.RetryDelay(dso.DefaultRetryDelay(rcode)))
		} else {
			c.begin(op, m.TLVs)
		}
	case primary.Type == dso.TypeKeepalive:
		c.begin(op, m.TLVs)
	default:
		m.TLVs[0] = dso.TLV{Type: typeUnknown}
		c.begin(op, m.TLVs)
	}
}

func checkSubscribe(data []byte) (rcode int) {
	// The server would follow a pointer into the header.
	switch q, err := wire.NewReader(data, 0).Question(); {
	case err != nil, len(data) != q.Name.Len()+4:
		return dns.RcodeFormatError
	case !implemented(q.Class):
		return dns.RcodeNotImplemented
	}
	return dns.RcodeSuccess
}

// implemented reports whether a class is spared NOTIMP (Push, June 2017, §3).
func implemented(class uint16) bool { return class == dns.ClassINET || class == dns.ClassANY }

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

func (c *conn) reconfirm(data []byte, answered bool) (rcode int) {
	r := wire.NewReader(data, 0)
	q, err := r.Question()
	rest := r.Rest()
	switch {
	case err != nil, q.Type == dns.TypeANY, q.Class == dns.ClassANY, len(rest) < 2, int(binary.BigEndian.Uint16(rest)) != len(rest)-2:
		return dns.RcodeFormatError
	case !implemented(q.Class):
		return dns.RcodeNotImplemented
	case !c.serves(q.Name):
		return dns.RcodeNotAuth
	}
	_, _ = r.Data(dns.TypeNULL, 2) // steps over the RDLEN
	// Pointers count from the TLV here, and from the header in the RFC.
	rdata, err := r.Data(q.Type, len(rest)-2)
	m := dso.Message{TLVs: []dso.TLV{dso.Reconfirm(wire.Record{Name: q.Name, Type: q.Type, Data: rdata})}}
	switch {
	case err != nil, len(m.Bytes()) > dns.MaxMsgSize:
		return dns.RcodeFormatError
	case answered && !c.established: // NOERROR establishes it (-05, DSO Session Establishment)
		c.begin(&operation{silent: true, greeting: true}, []dso.TLV{dso.Timeouts{Inactivity: dso.DefaultTimeout, Keepalive: dso.Forever}.TLV()})
	default: // it was a request in the draft, so it may come first
		c.session.NoteRequest()
	}
	c.forward(m)
	return dns.RcodeSuccess
}
