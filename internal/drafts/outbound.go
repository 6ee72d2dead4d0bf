package drafts

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/wire"
)

// pushLen is how far a PUSH is filled. Without compression it may take several
// to carry one of the server's.
const pushLen = 16_000

// translateOut appends the draft form of one of the server's messages.
func (c *conn) translateOut(frames []byte, m dso.Message) []byte {
	if !m.Response && m.TLVs[0].Type == dso.TypePush {
		for _, data := range updates(m) {
			frames = c.appendDraft(frames, dso.Message{TLVs: []dso.TLV{{Type: dso.TypePush, Data: data}}})
		}
		return frames
	} else if !m.Response {
		return c.appendDraft(frames, m)
	}
	op := c.operations[m.ID]
	if op == nil {
		return frames
	}
	cancelled := op.accepted
	if op.accepted = op.primary == dso.TypeSubscribe && m.Rcode == dns.RcodeSuccess; !op.accepted {
		c.end(op)
	}
	switch m.ID = op.draftID; {
	case cancelled: // the drafts can only end the whole session
		_ = c.SetReadDeadline(time.Now().Add(dso.CloseGrace))
		return c.appendDraft(frames, dso.Message{Rcode: m.Rcode, TLVs: []dso.TLV{dso.RetryDelay(0)}})
	case op.silent:
		return frames
	}
	return c.appendDraft(frames, m)
}

// updates returns a PUSH's changes in the form of DNS Update (RFC 2136 §2.5).
func updates(push dso.Message) (batches [][]byte) {
	notifications, _ := push.Notifications() // the server's own are well formed
	b := wire.NewBuilder(0, dns.MaxMsgSize, wire.CompressNone)
	for _, n := range notifications {
		switch n.Action {
		case dso.Add:
		case dso.Remove:
			n.Class, n.TTL = dns.ClassNONE, 0
		case dso.RemoveAll:
			n.Class, n.TTL = dns.ClassANY, 0
		}
		if len(b.Bytes()) > 0 && len(b.Bytes())+n.Len() > pushLen {
			batches, b = append(batches, b.Bytes()), wire.NewBuilder(0, dns.MaxMsgSize, wire.CompressNone)
		}
		b.Record(n.Record, n.Class)
	}
	return append(batches, b.Bytes())
}

// appendDraft appends a message that has RFC types and, if it is a response,
// the client's ID.
func (c *conn) appendDraft(frames []byte, m dso.Message) []byte {
	if c.terminated {
		return frames
	}
	acknowledged := false
	if !m.Response { // the drafts have no unidirectional messages
		primary := m.TLVs[0].Type
		c.lastOwnID = max(c.lastOwnID+1, 1)
		m.ID, c.terminated = c.lastOwnID, primary == dso.TypeRetryDelay
		if acknowledged = c.dialect != Signal05 || primary == dso.TypePush; acknowledged {
			c.awaited[m.ID] = primary
		}
	}
	if c.dialect == Signal01 {
		return dso.AppendFrame(frames, short(m))
	}
	m.TLVs = slices.Clone(m.TLVs)
	for i, tlv := range m.TLVs {
		switch {
		case tlv.Type == dso.TypeRetryDelay:
			m.TLVs[i].Type = typeRetryDelay
		case tlv.Type == dso.TypePadding:
			m.TLVs[i].Type = typePadding
		case acknowledged && c.dialect == Signal05:
			m.TLVs[i].Type |= ackBit
		}
	}
	return dso.AppendFrame(frames, m.Bytes())
}

// short returns the Signal01 form of m.
func short(m dso.Message) []byte {
	keepalive, _ := m.Find(dso.TypeKeepalive)
	switch timeouts, err := keepalive.Timeouts(); {
	case err == nil:
		idle := max(2*min(timeouts.Inactivity, timeouts.Keepalive), 10*time.Second)
		m.TLVs = []dso.TLV{{Type: typeIdleTimeout, Data: binary.BigEndian.AppendUint32(nil, uint32(idle.Milliseconds()))}}
	case m.Response:
		m.TLVs = nil
	default: // Retry Delay has the same number and content as Terminate Session
		m.Rcode = 0
	}
	return slices.Delete(m.Bytes(), shortHeaderLen, wire.HeaderLen)
}
