package pushserver

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/lookup"
)

// handleDSO acts on a DSO message. It returns what is wrong if that is fatal.
func (c *session) handleDSO(msg []byte) (fault string) {
	m, err := dso.Parse(msg)
	c.mu.Lock()
	if err == nil && !m.Response && m.TLVs[0].Type == dso.TypeKeepalive {
		c.timers.Maintenance(time.Now())
	} else {
		c.timers.Activity(time.Now())
	}
	if err == nil && m.ID != 0 {
		c.reachLocked(requested)
	}
	_, idInUse := c.byID.Get(m.ID)
	c.mu.Unlock()

	understood := true
	switch {
	case m.Response:
		fault = "a response to no request" // RFC 8490 §5.5.2
	case idInUse:
		fault = "the message ID of a subscription used again"
	case err != nil && m.ID == 0:
		fault = err.Error() // §5.4.3: it cannot be answered
	case err != nil:
		c.reply(m, dns.RcodeFormatError)
		understood = false
	case m.ID == 0:
		fault = c.handleUnidirectional(m)
	default:
		understood, fault = c.handleRequest(m)
	}
	if rejected := c.server.options.Load().Rejected; rejected != nil && (!understood || fault != "") {
		rejected(c.client.Subnet.Addr(), msg)
	}
	return fault
}

func (c *session) handleRequest(m dso.Message) (understood bool, fault string) {
	switch m.TLVs[0].Type {
	case dso.TypeRetryDelay, dso.TypePush: // RFC 8490 §7.2.1, RFC 8765 §6.3
		return false, "a message that only a server may send"
	case dso.TypeUnsubscribe, dso.TypeReconfirm: // RFC 8490 §5.4.1
		return false, "a unidirectional message with a message ID"
	case dso.TypePadding:
		c.reply(m, dns.RcodeFormatError)
	case dso.TypeSubscribe:
		return true, c.subscribe(m)
	case dso.TypeKeepalive:
		// Any other RCODE would tell the client that there is no DSO here (§5.2).
		understood = c.keepalive(m)
		if understood && c.isTurnedAway() {
			c.dismiss(dns.RcodeServerFailure, dso.DefaultRetryDelay(dns.RcodeServerFailure))
		}
		return understood, ""
	default:
		c.reply(m, dso.RcodeTypeNotImplemented)
	}
	return false, ""
}

func (c *session) handleUnidirectional(m dso.Message) (fault string) {
	// One may follow a request that failed, but none can come first (§5.1).
	c.mu.Lock()
	first := c.stage == noDSO
	c.mu.Unlock()
	if first {
		return "a unidirectional message before any request"
	}
	switch m.TLVs[0].Type {
	case dso.TypeUnsubscribe:
		return c.handleUnsubscribe(m)
	case dso.TypeReconfirm:
		return c.reconfirm(m)
	}
	return "a unidirectional message of a type that is not" // §5.4.1, §5.4.5
}

func (c *session) reply(request dso.Message, rcode int, tlvs ...dso.TLV) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sendLocked(request.Reply(rcode, tlvs...).Bytes())
}

// refuse fails a request and says when to try again (RFC 8765 §6.2.2).
func (c *session) refuse(request dso.Message, rcode int) {
	c.reply(request, rcode, dso.RetryDelay(dso.DefaultRetryDelay(rcode)))
}

func (c *session) keepalive(m dso.Message) (understood bool) {
	wanted, err := m.TLVs[0].Timeouts()
	if err != nil {
		c.reply(m, dns.RcodeFormatError)
		return false
	}
	granted := grant(wanted, c.server.options.Load().Timeouts)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.stage < established {
		c.timers.Activity(time.Now()) // the session's timers start here
	}
	c.reachLocked(negotiated)
	c.timers.Set(granted, time.Now())
	c.sendLocked(m.Reply(dns.RcodeSuccess, granted.TLV()).Bytes())
	c.rearmLocked()
	return true
}

func grant(wanted, most dso.Timeouts) dso.Timeouts {
	return dso.Timeouts{
		Inactivity: min(wanted.Inactivity, most.Inactivity),
		Keepalive:  max(min(wanted.Keepalive, most.Keepalive), dso.MinKeepalive),
	}
}

// limitTimeouts tells a client that has been granted more than most (§7.1).
func (c *session) limitTimeouts(most dso.Timeouts) {
	c.mu.Lock()
	if granted := grant(c.timers.Timeouts, most); c.stage == negotiated && granted != c.timers.Timeouts {
		c.timers.Maintenance(time.Now())
		c.timers.Set(granted, time.Now())
		c.sendLocked(dso.Message{TLVs: []dso.TLV{granted.TLV()}}.Bytes())
	}
	c.rearmLocked()
	c.mu.Unlock()
	c.flush()
}

func (c *session) handleUnsubscribe(m dso.Message) (fault string) {
	var sub *subscription // one that is not found is ignored (RFC 8765 §6.4.1)
	q, err := m.Question()
	c.mu.Lock()
	if data := m.TLVs[0].Data; len(data) == 2 {
		sub, _ = c.byID.Get(binary.BigEndian.Uint16(data))
	} else if err == nil {
		sub = c.findLocked(q) // Apple's client names the question
	} else {
		fault = "a malformed UNSUBSCRIBE"
	}
	c.mu.Unlock()
	if sub != nil {
		c.unsubscribe(sub)
	}
	return fault
}

func (c *session) reconfirm(m dso.Message) (fault string) {
	readings, err := m.Doubted()
	if err != nil {
		return err.Error()
	}
	s, o := c.server, c.server.options.Load()
	if !c.mayPush() || c.isTurnedAway() {
		return ""
	}
	if !c.reconfirms.allow(o.Limits.Reconfirms) {
		s.counters.overReconfirms.Add(1)
		return ""
	}
	s.counters.reconfirms.Add(1)
	for _, r := range readings {
		if r.Class != dns.ClassINET {
			continue
		}
		err := s.backend.Reconfirm(r.Record, c.relayed(m))
		if errors.Is(err, lookup.ErrBusy) {
			s.counters.overReconfirms.Add(1)
		}
		o.Log.Debug().Stringer("client", c.client.Subnet.Addr()).Stringer("record", r.Record).Msg("RECONFIRM")
	}
	return ""
}

// relayed returns the client of m, with the number of proxies that it crossed
// and its purpose, if that is a known one.
func (c *session) relayed(m dso.Message) lookup.Client {
	client := c.client
	if tlv, ok := m.Find(dso.TypeHops); ok && len(tlv.Data) == 1 {
		client.Hops = min(tlv.Data[0], lookup.MaxHops)
	}
	if tlv, ok := m.Find(dso.TypePurpose); ok && len(tlv.Data) == 1 && lookup.Purpose(tlv.Data[0]) <= lookup.Look {
		client.Purpose = lookup.Purpose(tlv.Data[0])
	}
	return client
}

// A window counts events in the present second.
type window struct {
	began time.Time
	count int
}

func (w *window) allow(perSecond int) bool {
	if now := time.Now(); now.Sub(w.began) >= time.Second {
		w.began, w.count = now, 0
	}
	w.count++
	return w.count <= perSecond
}
