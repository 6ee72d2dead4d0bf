package pushserver

import (
	"crypto/tls"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/internal/system/arrival"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A session is one TCP or TLS connection, with or without DSO.
type session struct {
	server *Server
	origin arrival.Origin
	client lookup.Client
	party  fair.Party
	since  time.Time
	stream *stream
	conn   net.Conn  // stream, or what decrypts and translates it
	tls    *tls.Conn // nil in the clear

	reconfirms window     // only the reader uses it
	ahead      []byte     // likewise; what it has read past the last message
	writing    sync.Mutex // held from taking the queue to writing it

	distrusted atomic.Bool // its certificate no longer passes
	shed       bool        // it came when over a limit

	// The backend takes mu while it is locked itself, so it is never called
	// with mu held.
	mu      sync.Mutex
	state   state
	stage   stage
	waiting int32 // ordinary queries
	byID    smallmap.Map[uint16, *subscription]
	byName  smallmap.Map[wire.Name, []*subscription]
	deadlines
	outgoing
}

// handle acts on one message. It returns what is wrong if that is fatal.
func (c *session) handle(msg []byte) (fault string) {
	heeded := c.endMessage()
	switch {
	case !heeded:
		return ""
	case dso.IsDSO(msg):
		return c.handleDSO(msg)
	}
	return c.handleQuery(msg)
}

func (c *session) handleQuery(msg []byte) (fault string) {
	q, ok := parseQuery(msg)
	if !ok {
		return "a message that is no query"
	}
	c.mu.Lock()
	c.timers.Activity(time.Now())
	c.waiting++
	forbidden := q.tcpKeepalive && c.stage >= established
	c.mu.Unlock()
	if forbidden {
		return "edns-tcp-keepalive in a DSO session" // RFC 8490 §7.1.2
	}
	s, o := c.server, c.server.options.Load()
	if !o.admits(c) {
		q.rcode = dns.RcodeRefused // it has been asked to leave
	}
	s.counters.queries.Add(1)
	client, result, decided := s.screen(o, &q, c.client)
	switch {
	case c.shed && !o.ConnectionClose:
		c.respond(&q, outcome{rcode: dns.RcodeServerFailure})
	case decided:
		c.respond(&q, result)
	default:
		s.resolve(o, q, client, func(q *query, result outcome) {
			c.respond(q, result)
			c.flushAndSettle()
		})
	}
	return ""
}

func (c *session) respond(q *query, result outcome) {
	c.mu.Lock()
	defer c.mu.Unlock()
	via := transport{stream: true, secure: c.tls != nil}
	unwanted := c.shed || !c.leaveBy.IsZero()
	via.closing = unwanted && c.stage < established && c.server.options.Load().ConnectionClose
	if via.closing && c.shed { // a client that ignores the flag is served until it is idle
		c.shedAt = time.Now().Add(dso.CloseGrace)
	}
	c.waiting--
	c.timers.Activity(time.Now())
	c.sendLocked(q.appendResponse(nil, result, via))
	c.rearmLocked()
}
