package dso

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/miekg/dns"
)

const (
	// DefaultTimeout is both timeouts until a Keepalive sets them (RFC 8490 §6.2).
	DefaultTimeout = 15 * time.Second
	// MinKeepalive is the shortest legal keepalive interval (§6.5.2).
	MinKeepalive = 10 * time.Second
	// CloseGrace is the least time that a client gets to close (§6.4.1, §6.6.1).
	CloseGrace = 5 * time.Second
	// Forever is the largest time on the wire. As a timeout it means none.
	Forever = math.MaxUint32 * time.Millisecond
)

// Timeouts is the content of a Keepalive TLV (RFC 8490 §7.1).
type Timeouts struct {
	Inactivity, Keepalive time.Duration
}

// TLV returns a Keepalive TLV.
func (t Timeouts) TLV() TLV {
	return TLV{TypeKeepalive, appendMillis(appendMillis(nil, t.Inactivity), t.Keepalive)}
}

// Timeouts reads a Keepalive TLV.
func (t TLV) Timeouts() (Timeouts, error) {
	if t.Type != TypeKeepalive || len(t.Data) != 8 {
		return Timeouts{}, formatError("Keepalive is not 8 bytes")
	}
	return Timeouts{millis(t.Data), millis(t.Data[4:])}, nil
}

// RetryDelay returns a Retry Delay TLV (RFC 8490 §7.2).
func RetryDelay(delay time.Duration) TLV { return TLV{TypeRetryDelay, appendMillis(nil, delay)} }

// Delay reads a Retry Delay TLV.
func (t TLV) Delay() (time.Duration, error) {
	if t.Type != TypeRetryDelay || len(t.Data) != 4 {
		return 0, formatError("Retry Delay is not 4 bytes")
	}
	return millis(t.Data), nil
}

// DefaultRetryDelay returns how long a client waits after a SUBSCRIBE fails
// with rcode (RFC 8765 §6.2.2).
func DefaultRetryDelay(rcode int) time.Duration {
	switch rcode {
	case dns.RcodeServerFailure:
		return time.Minute
	case dns.RcodeNotImplemented, RcodeTypeNotImplemented:
		return time.Hour
	}
	return 5 * time.Minute
}

func appendMillis(dst []byte, d time.Duration) []byte {
	return binary.BigEndian.AppendUint32(dst, uint32(min(max(d, 0), Forever).Milliseconds()))
}

func millis(data []byte) time.Duration {
	return time.Duration(binary.BigEndian.Uint32(data)) * time.Millisecond
}

// Timers is the inactivity timer and the keepalive timer of one session
// (RFC 8490 §6.3).
type Timers struct {
	Timeouts
	lastMessage, lastActivity, graceUntil time.Time
}

// NewTimers returns the timers of a session that starts now.
func NewTimers(now time.Time) Timers {
	return Timers{Timeouts: Timeouts{DefaultTimeout, DefaultTimeout}, lastMessage: now, lastActivity: now}
}

// Activity notes a message in either direction, other than a Keepalive.
func (t *Timers) Activity(now time.Time) { t.lastMessage, t.lastActivity = now, now }

// Maintenance notes a Keepalive in either direction.
func (t *Timers) Maintenance(now time.Time) { t.lastMessage = now }

// Set adopts new timeouts. A session that they make overdue gets time to
// close by itself (§7.1.1).
func (t *Timers) Set(timeouts Timeouts, now time.Time) {
	reduced := timeouts.Inactivity < t.Inactivity
	t.Timeouts = timeouts
	if reduced {
		t.graceUntil = now.Add(max(CloseGrace, t.Inactivity/4))
	}
}

// KeepaliveAt returns when the client must next send something (§6.5.1).
func (t *Timers) KeepaliveAt() time.Time { return t.lastMessage.Add(unlimited(t.Keepalive)) }

// IdleAt returns when a client with no operation in progress must close (§6.4.1).
func (t *Timers) IdleAt() time.Time { return t.lastActivity.Add(unlimited(t.Inactivity)) }

// DelinquentAt returns when the server aborts the session. busy says whether
// an operation is in progress.
func (t *Timers) DelinquentAt(busy bool) time.Time {
	silent := t.lastMessage.Add(2 * unlimited(t.Keepalive))
	idle := t.lastActivity.Add(max(CloseGrace, 2*unlimited(t.Inactivity)))
	if idle.Before(t.graceUntil) {
		idle = t.graceUntil
	}
	if !busy && idle.Before(silent) {
		return idle
	}
	return silent
}

func unlimited(d time.Duration) time.Duration {
	if d >= Forever {
		return 100 * 365 * 24 * time.Hour
	}
	return d
}
