package pushserver

import (
	"net"
	"time"

	"github.com/sdproxy/sdproxy/internal/publish/drafts"
)

// A translatedSession is the [drafts.Session] of a session.
type translatedSession struct{ c *session }

// attach lets conn report to the session, if it can.
func (c *session) attach(conn net.Conn) {
	if reporter, ok := conn.(drafts.Conn); ok {
		reporter.Attach(translatedSession{c})
	}
}

func (t translatedSession) MessageBegan() { t.c.beginMessage() }

func (t translatedSession) MessageEnded() {
	t.c.endMessage()
	t.c.postponeTimer()
}

func (t translatedSession) NoteRequest() {
	c := t.c
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state < dismissed {
		c.timers.Activity(time.Now())
		c.reachLocked(requested)
	}
}
