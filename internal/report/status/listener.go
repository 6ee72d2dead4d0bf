package status

import (
	"net"
	"sync"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/system/arrival"
)

const maxConnections = 64

// strangers are all the clients that are not allowed.
var strangers = fair.Party{Network: "/strangers"}

// Listener returns the listener for h to serve. It bounds the connections by
// closing one when there are too many. If it paused instead, idle connections
// would keep a readiness probe out.
func (h *Handler) Listener(inner net.Listener) net.Listener {
	return &listener{Listener: arrival.Listener(inner), handler: h}
}

type listener struct {
	net.Listener
	handler *Handler

	mu   sync.Mutex
	open fair.Queue[*connection]
}

type connection struct {
	net.Conn
	listener *listener
	ticket   *fair.Ticket[*connection]
}

func (l *listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	options, origin := l.handler.access.Load(), conn.LocalAddr().(arrival.Addr).Origin
	client, known := options.clientAt(origin)
	party := strangers
	if known && options.Gate.Admits(client) {
		party = options.Gate.Machine.PartyOf(client)
	}
	c := &connection{Conn: conn, listener: l}
	if surplus := l.add(party, c); surplus != nil {
		_ = surplus.Close()
	}
	return c, nil
}

// add returns the connection that must go to make room, if any.
func (l *listener) add(party fair.Party, c *connection) (surplus *connection) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c.ticket = l.open.Push(party, c)
	if l.open.Len() <= maxConnections {
		return nil
	}
	return l.open.Shed()
}

func (c *connection) Close() error {
	l := c.listener
	l.mu.Lock()
	l.open.Remove(c.ticket)
	l.mu.Unlock()
	return c.Conn.Close()
}
