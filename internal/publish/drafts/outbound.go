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

// maxAwaited leaves enough IDs free that the next is soon found.
const maxAwaited = 60_000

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
	c.established = c.established || m.Rcode == dns.RcodeSuccess
	op.accepted = op.primary == dso.TypeSubscribe && m.Rcode == dns.RcodeSuccess
	if !op.accepted {
		c.end(op)
	}
	m.ID = op.draftID
	switch {
	case cancelled: // the drafts can only end the whole session (-05, Retry Delay TLV)
		return c.terminate(frames, dns.RcodeRefused, 0)
	case op.greeting:
		frames = c.appendOwed(frames)
		granted, _ := m.Find(dso.TypeKeepalive)
		if t, err := granted.Timeouts(); err == nil && min(t.Inactivity, t.Keepalive) < dso.DefaultTimeout {
			return c.appendDraft(frames, dso.Message{TLVs: []dso.TLV{granted}}) // the client assumes the default
		}
		return frames
	case op.silent:
		return frames
	case c.dialect == Signal01 && m.Rcode != dns.RcodeSuccess: // every message has a TLV (-01, Message Format)
		m.TLVs = []dso.TLV{{Type: op.asked}}
	}
	return c.appendDraft(frames, m)
}

func (c *conn) appendOwed(frames []byte) []byte {
	for _, m := range c.owed {
		frames = c.appendDraft(frames, m)
	}
	c.owed = nil
	return frames
}

// terminate ends a session that the server would keep. The deadline makes fill
// have it reset (-05, Retry Delay Operation TLV).
func (c *conn) terminate(frames []byte, rcode int, delay time.Duration) []byte {
	if !c.terminated {
		_ = c.SetReadDeadline(time.Now().Add(dso.CloseGrace))
	}
	return c.appendDraft(frames, dso.Message{Rcode: rcode, TLVs: []dso.TLV{dso.RetryDelay(delay)}})
}

// explainRefusal gives the response to an ordinary query the RCODE that the
// Push draft has for a foreign name or class (§3).
func (c *conn) explainRefusal(msg []byte) []byte {
	header, err := wire.ReadHeader(msg)
	if err != nil || header.Rcode() != dns.RcodeRefused || c.dialect == Signal01 {
		return msg
	}
	q, err := wire.NewReader(msg, wire.HeaderLen).Question()
	switch {
	case err != nil, header.Questions == 0:
	case !implemented(q.Class):
		msg[3] = msg[3]&^0xF | dns.RcodeNotImplemented
	case !c.serves(q.Name):
		msg[3] = msg[3]&^0xF | dns.RcodeNotAuth
	}
	return msg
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
		if len(c.awaited) >= maxAwaited && primary != dso.TypeRetryDelay {
			return c.terminate(frames, dns.RcodeServerFailure, dso.DefaultRetryDelay(dns.RcodeServerFailure))
		}
		for c.lastOwnID++; c.lastOwnID == 0 || c.awaited[c.lastOwnID] != 0; { // Push, June 2017, §6.3.1
			c.lastOwnID++
		}
		m.ID, c.terminated = c.lastOwnID, primary == dso.TypeRetryDelay
		acknowledged = c.dialect != Signal05 || primary == dso.TypePush
		if acknowledged {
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
	case !m.Response: // Retry Delay has the same number and content as Terminate Session
		m.Rcode = 0
	}
	return slices.Delete(m.Bytes(), shortHeaderLen, wire.HeaderLen)
}
