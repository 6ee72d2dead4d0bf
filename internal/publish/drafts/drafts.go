// Package drafts lets clients written from the Internet-Drafts before RFC 8490
// and RFC 8765 use a server that knows only the RFCs. It translates frames at
// the edge of a connection.
package drafts

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/wire"
)

// A Dialect is one draft's wire format.
type Dialect string

// The dialects.
const (
	// Signal01 is draft-ietf-dnsop-session-signal-01: a four-byte header,
	// Idle Timeout and Terminate Session, and no Push.
	Signal01 Dialect = "session-signal-01"
	// Push2017 is the DNS Push draft of June 2017, in which everything is a
	// request with a response.
	Push2017 Dialect = "push-2017"
	// Signal05 is draft-ietf-dnsop-session-signal-05, in which a bit says
	// whether a response is due. It carries the TLVs of Push2017.
	Signal05 Dialect = "session-signal-05"
)

// The drafts' TLV types, where they differ from the RFCs'.
const (
	typeRetryDelay dso.Type = 0
	typePadding    dso.Type = 2

	typeIdleTimeout dso.Type = 1 // Signal01
	typeTerminate   dso.Type = 2 // Signal01

	ackBit dso.Type = 0x8000 // Signal05

	// typeUnknown stands for any type that the dialect lacks.
	typeUnknown dso.Type = 0xFBFF
)

const shortHeaderLen = 4

// Recognise returns the dialect of a message that an RFC server rejected.
func Recognise(msg []byte) (Dialect, bool) {
	m, err := dso.Parse(msg)
	if err != nil {
		m, err = parseShort(msg)
		if err == nil && len(m.TLVs) == 1 && m.TLVs[0].Type == typeIdleTimeout {
			return Signal01, true
		}
		return "", false
	}
	if m.Response {
		if m.ID != 0 {
			return "", false
		}
		return Push2017, true // only there does a client answer a PUSH
	}
	t := m.TLVs[0].Type
	bare := t &^ ackBit
	isKnown := bare == dso.TypeKeepalive || dso.TypeSubscribe <= bare && bare <= dso.TypeReconfirm
	switch {
	case t&ackBit != 0 && isKnown:
		return Signal05, true
	case m.ID != 0 && (t == dso.TypeUnsubscribe || t == dso.TypeReconfirm),
		m.ID == 0 && (t == dso.TypeKeepalive || t == dso.TypeSubscribe):
		return Push2017, true
	}
	return "", false
}

// Translate returns a connection that reads and writes RFC frames, over one
// whose client speaks d. serves says whether a name is the server's, which a
// draft client is told in answer to its RECONFIRM.
func (d Dialect) Translate(client net.Conn, serves func(wire.Name) bool) net.Conn {
	return &conn{
		Conn: client, dialect: d, serves: serves, session: unattached{},
		operations: map[uint16]*operation{}, byDraftID: map[uint16]*operation{}, awaited: map[uint16]dso.Type{},
	}
}

type conn struct {
	net.Conn
	dialect Dialect
	serves  func(wire.Name) bool

	// Only the reader uses these.
	session Session
	unread  []byte // translated frames
	fault   error  // ends the present Read
	overdue bool   // the client has outstayed a Retry Delay

	mu          sync.Mutex
	owed        []dso.Message         // responses, due once the server has acted on unread
	operations  map[uint16]*operation // by the ID that the server sees
	byDraftID   map[uint16]*operation
	awaited     map[uint16]dso.Type // our requests to the client
	lastID      uint16              // of operations
	lastOwnID   uint16              // of awaited
	established bool                // the server has accepted a request
	terminated  bool
}

// An operation is a client's request, or its subscription. It gets another ID
// because zero is a legal one in the drafts.
type operation struct {
	id, draftID uint16
	primary     dso.Type
	asked       dso.Type // as the client wrote it, in Signal01
	silent      bool     // the client wants no response
	greeting    bool     // our own Keepalive, which establishes the session
	accepted    bool
}

// unattached is the session of a connection that no server times.
type unattached struct{}

func (unattached) MessageBegan() {}
func (unattached) MessageEnded() {}
func (unattached) NoteRequest()  {}

// Attach implements [Conn].
func (c *conn) Attach(session Session) { c.session = session }

func (c *conn) Read(buf []byte) (int, error) {
	for len(c.unread) == 0 {
		err := c.fill()
		if err != nil {
			return 0, err
		}
	}
	n := copy(buf, c.unread)
	c.unread = c.unread[n:]
	if len(c.unread) == 0 {
		c.unread = nil
	}
	return n, nil
}

// fill translates the client's next message, which may leave nothing to read.
func (c *conn) fill() error {
	msg, err := c.receive()
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded) && c.terminated && !c.overdue:
		c.overdue = true
		return Fault("still connected after a Retry Delay")
	case err != nil:
		return err
	}
	c.translateIn(msg)
	fault := c.fault
	if fault != nil {
		c.fault, c.unread = nil, nil
	}
	return fault
}

// receive sends the responses that are owed, and waits for a message.
func (c *conn) receive() ([]byte, error) {
	err := c.pay()
	if err != nil {
		return nil, err
	}
	var first [1]byte
	_, err = io.ReadFull(c.Conn, first[:])
	if err != nil {
		return nil, err
	}
	c.session.MessageBegan()
	return dso.ReadFrame(io.MultiReader(bytes.NewReader(first[:]), c.Conn))
}

func (c *conn) pay() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	frames := c.appendOwed(nil)
	if len(frames) == 0 {
		return nil
	}
	_, err := c.Conn.Write(frames)
	return err
}

// Write takes whole frames.
func (c *conn) Write(data []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var frames []byte
	for r := bytes.NewReader(data); r.Len() > 0; {
		msg, err := dso.ReadFrame(r)
		if err != nil {
			return 0, err
		}
		if m, err := dso.Parse(msg); err == nil {
			frames = c.translateOut(frames, m)
		} else if !c.terminated {
			frames = dso.AppendFrame(frames, c.explainRefusal(msg))
		}
	}
	_, err := c.Conn.Write(frames)
	return len(data), err
}

// parseShort reads a Signal01 message.
func parseShort(msg []byte) (dso.Message, error) {
	if len(msg) < shortHeaderLen {
		return dso.Parse(msg)
	}
	return dso.Parse(slices.Concat(msg[:shortHeaderLen], make([]byte, wire.HeaderLen-shortHeaderLen), msg[shortHeaderLen:]))
}
