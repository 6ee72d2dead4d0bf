package pushserver

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/publish/drafts"
)

// readAhead is how much is read past a message's end, if it has arrived. It
// holds the requests with which a client opens a session.
const readAhead = 512

// serve reads until the session ends.
func (c *session) serve() {
	for c.serveBatch() {
		c.flush()
		c.postponeTimer()
	}
}

// serveBatch handles the messages that came together, so that one write answers
// them. It reports whether the session goes on.
func (c *session) serveBatch() bool {
	c.stream.awaitRoom()
	for more := true; more; more = c.hasMessageAhead() && c.hasLittleQueued() {
		msg, err := dso.ReadFrame((*frameSource)(c))
		if c.stream.stalled.Load() {
			c.end(notReading)
			return false
		}
		var fault string
		untranslatable, isFault := errors.AsType[drafts.Fault](err)
		switch {
		case err == nil:
			fault = c.handle(msg)
		case isFault:
			heeded := c.endMessage()
			if heeded {
				fault = string(untranslatable)
			}
		default:
			c.finish()
			return false
		}
		if fault != "" {
			c.flush() // the responses to the messages before it
			c.end(cause(fault))
			return false
		}
	}
	return true
}

func (c *session) hasMessageAhead() bool {
	return len(c.ahead) >= 2 && len(c.ahead) >= 2+int(binary.BigEndian.Uint16(c.ahead))
}

// A frameSource reads a session's bytes and notes that a message has begun.
type frameSource session

func (f *frameSource) Read(buf []byte) (int, error) {
	c := (*session)(f)
	n, err := c.read(buf)
	if n > 0 {
		c.beginMessage()
	}
	return n, err
}

// beginMessage starts the time limit on a message, unless it is running.
func (c *session) beginMessage() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.midMessage.IsZero() {
		c.midMessage = time.Now()
		c.rearmLocked()
	}
}

// endMessage stops that limit, and reports whether the message is to be heeded.
func (c *session) endMessage() (heeded bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.midMessage = time.Time{}
	return c.state < dismissed
}

// read holds no buffer while it waits for the length that begins a message.
func (c *session) read(buf []byte) (n int, err error) {
	if len(c.ahead) == 0 {
		if len(buf) <= 2 {
			return c.conn.Read(buf)
		}
		c.ahead = make([]byte, len(buf)+readAhead)
		n, err = c.conn.Read(c.ahead)
		c.ahead = c.ahead[:n]
	}
	n = copy(buf, c.ahead)
	c.ahead = c.ahead[n:]
	if len(c.ahead) > 0 {
		return n, nil // the connection will repeat any error
	}
	c.ahead = nil
	return n, err
}
