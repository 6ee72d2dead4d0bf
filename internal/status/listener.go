package status

import (
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/sdproxy/sdproxy/internal/arrival"
)

const maxConnections = 64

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
	open []*connection // the oldest first
}

type connection struct {
	net.Conn
	listener *listener
	client   netip.Addr
	admitted bool
}

func (l *listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	options, origin := l.handler.access.Load(), conn.LocalAddr().(arrival.Addr).Origin
	client, known := options.clientAt(origin)
	c := &connection{Conn: conn, listener: l, client: origin.Remote, admitted: known && options.Gate.Admits(client)}
	if surplus := l.add(c); surplus != nil {
		_ = surplus.Close()
	}
	return c, nil
}

// add returns the connection that must go to make room, if any: the oldest that
// is not allowed, or else the oldest of the address that has most.
func (l *listener) add(c *connection) (surplus *connection) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open = append(l.open, c)
	if len(l.open) <= maxConnections {
		return nil
	}
	held := map[netip.Addr]int{}
	for _, other := range l.open {
		if !other.admitted {
			return other
		}
		held[other.client]++
	}
	return slices.MaxFunc(l.open, func(a, b *connection) int { return held[a.client] - held[b.client] })
}

func (c *connection) Close() error {
	l := c.listener
	l.mu.Lock()
	l.open = slices.DeleteFunc(l.open, func(other *connection) bool { return other == c })
	l.mu.Unlock()
	return c.Conn.Close()
}
