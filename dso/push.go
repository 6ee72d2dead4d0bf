package dso

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

const (
	// maxPushLen is the limit of RFC 8765 §6.3.1.
	maxPushLen = 16382
	// pushFill is how far messages are filled. Apple's client gives up on a
	// PUSH of 9,650 bytes.
	pushFill = 8192

	ttlRemove           = 0xFFFFFFFF
	ttlRemoveCollective = 0xFFFFFFFE
)

// Action is what a notification does.
type Action int

// The actions of RFC 8765 §6.3.1.
const (
	Add    Action = iota
	Remove        // one record
	// RemoveAll removes a name's records of the type and class, either of
	// which may be ANY.
	RemoveAll
)

// A Notification is one item of a PUSH.
type Notification struct {
	Action Action
	wire.ClassRecord
}

// EncodePush returns framed PUSH messages that carry changes. A record that
// no PUSH can hold is left out.
func EncodePush(changes []wire.Change) []byte {
	var frames []byte
	b := wire.NewBuilder(primaryStart, pushFill, wire.CompressMulticast)
	finish := func() {
		if data := b.Bytes()[primaryStart:]; len(data) > 0 {
			frames = appendPush(frames, data)
			b = wire.NewBuilder(primaryStart, pushFill, wire.CompressMulticast)
		}
		b.Limit = pushFill
	}
	for _, c := range wire.SkipRetimed(changes) {
		c.TTL = min(c.TTL, math.MaxInt32)
		if c.Removed {
			c.TTL = ttlRemove
		}
		if !b.Record(c.Record, dns.ClassINET) {
			finish()
			b.Limit = maxPushLen
			b.Record(c.Record, dns.ClassINET)
			b.Limit = pushFill
		}
	}
	finish()
	return frames
}

// EncodeRemoveAll returns a framed PUSH that removes all answers to q.
func EncodeRemoveAll(q wire.Question) []byte {
	data := binary.BigEndian.AppendUint32(appendQuestion(q), ttlRemoveCollective)
	return appendPush(nil, append(data, 0, 0))
}

func appendPush(frames, data []byte) []byte {
	return AppendFrame(frames, Message{TLVs: []TLV{{TypePush, data}}}.Bytes())
}

// Notifications reads a PUSH. Every error is fatal to the session. Records
// with a reserved TTL or unusable RDATA are left out.
func (m Message) Notifications() ([]Notification, error) {
	r := m.primary()
	switch {
	case len(m.raw) > maxPushLen:
		return nil, formatError("PUSH is longer than 16,382 bytes")
	case len(r.Rest()) == 0:
		return nil, formatError("PUSH is empty")
	}
	var notifications []Notification
	for len(r.Rest()) > 0 {
		n, usable, err := readNotification(r)
		if err != nil {
			return nil, err
		}
		if usable {
			notifications = append(notifications, n)
		}
	}
	return notifications, nil
}

func readNotification(r *wire.Reader) (n Notification, usable bool, err error) {
	ahead := *r
	n.ClassRecord, err = r.Record()
	switch {
	case errors.Is(err, wire.ErrMalformed):
		return n, false, formatError("PUSH ends within a record")
	case n.TTL == ttlRemoveCollective:
		_, err := ahead.Question()
		if err != nil || binary.BigEndian.Uint16(ahead.Rest()[4:]) != 0 {
			return n, false, formatError("collective remove with RDATA")
		}
		n.Action, n.Data = RemoveAll, ""
		if n.Class == dns.ClassANY {
			n.Type = dns.TypeANY
		}
		return n, true, nil
	case n.TTL == ttlRemove:
		n.Action = Remove
	case n.TTL > math.MaxInt32:
		return n, false, nil
	}
	if n.Type == dns.TypeANY || n.Class == dns.ClassANY {
		return n, false, formatError("PUSH adds or removes a record of type or class ANY")
	}
	return n, err == nil, nil
}
