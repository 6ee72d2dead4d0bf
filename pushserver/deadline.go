package pushserver

import (
	"time"

	"github.com/sdproxy/sdproxy/dso"
)

// deadlines are what may end a session that nothing else ends.
type deadlines struct {
	timers     dso.Timers
	midMessage time.Time // when the message being read began
	leaveBy    time.Time // set once the client must leave
	shedAt     time.Time // when a shed session ends, unless a query is waiting

	timer   *time.Timer // fires no later than the first of them
	timerAt time.Time
}

// deadlineLocked returns when the session ends unless something happens.
func (c *session) deadlineLocked() time.Time {
	timers := c.timers
	if c.stage < established {
		timers.Timeouts = dso.Timeouts{Inactivity: idleTimeout / 2, Keepalive: dso.Forever}
	} else if c.stage < negotiated && c.byID.Len() > 0 {
		// Apple's client subscribes and then never sends a Keepalive.
		timers.Keepalive = c.server.options.Load().Timeouts.Keepalive
	}
	at := timers.DelinquentAt(c.waiting > 0 || c.byID.Len() > 0)
	if !c.leaveBy.IsZero() && c.leaveBy.Before(at) {
		at = c.leaveBy
	}
	if c.shed && c.waiting == 0 && c.shedAt.Before(at) {
		at = c.shedAt
	}
	if rest := c.midMessage.Add(messageTimeout); !c.midMessage.IsZero() && rest.Before(at) {
		at = rest
	}
	return at
}

// rearmLocked only ever makes the timer fire sooner; one that fires early sets itself
// again. That keeps timer updates off the path of a PUSH.
func (c *session) rearmLocked() {
	if at := c.deadlineLocked(); at.Before(c.timerAt) && c.state != ended {
		c.timerAt = at
		c.timer.Reset(time.Until(at))
	}
}

// postponeTimer undoes what the reading of a message did to the timer. Left
// alone, it would wake an idle server once for every session that has spoken.
func (c *session) postponeTimer() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if at := c.deadlineLocked(); at.After(c.timerAt) && c.state != ended {
		c.timerAt = at
		c.timer.Reset(time.Until(at))
	}
}

func (c *session) checkTimers() {
	c.mu.Lock()
	c.timerAt = c.deadlineLocked()
	left := time.Until(c.timerAt)
	if left > 0 && c.state != ended {
		c.timer.Reset(left)
	}
	graceful := c.stage < established && c.midMessage.IsZero()
	c.mu.Unlock()
	switch {
	case left > 0:
	case graceful:
		c.end(orderly)
	default:
		c.end(timedOut)
	}
}
