package pushserver

import (
	"errors"
	"fmt"
	"hash/maphash"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/arrival"
)

// maxQueryLen is more than any query needs.
const maxQueryLen = 1500

// A datagram is a query and, if it has one at once, its response.
type datagram struct {
	query, response []byte
	from            netip.AddrPort
	to              netip.Addr
	index           int // of the interface on which it arrived
}

// ServeUDP answers queries on conn until it is closed.
func (s *Server) ServeUDP(conn *net.UDPConn) error {
	done, err := s.track(conn)
	if err != nil {
		return nil // shut down before it began
	}
	defer done()
	socket, err := newUDPSocket(conn)
	if err != nil {
		return fmt.Errorf("serve udp %s: %w", conn.LocalAddr(), err)
	}
	for {
		batch, err := socket.receive()
		if errors.Is(err, net.ErrClosed) {
			return nil
		} else if err != nil {
			s.options.Load().Log.Warn().Err(err).Msg("cannot receive a query")
			time.Sleep(retryPause)
			continue
		}
		o := s.options.Load()
		for i := range batch {
			s.answerDatagram(o, socket, &batch[i])
		}
		socket.respond(batch)
	}
}

func (s *Server) answerDatagram(o *Options, socket *udpSocket, d *datagram) {
	d.response = d.response[:0]
	q, ok := parseQuery(d.query)
	if !ok {
		return
	}
	source, known := o.clientFrom(arrival.Origin{Remote: d.from.Addr(), Local: d.to, Index: d.index})
	if !known {
		s.counters.denied.Add(1)
		return // by the time it asks again, its interface may be known
	}
	if o.isPublic(source) && o.gate.Admits(source) && !s.public.allow(source.Subnet.Addr(), o.Limits.PublicRate) {
		// The source may be forged. A real client comes back by TCP.
		s.counters.overPublicRate.Add(1)
		d.response = q.appendResponse(d.response, outcome{truncated: true}, transport{})
		return
	}
	client, result, decided := s.screen(o, &q, source)
	if decided {
		d.response = q.appendResponse(d.response, result, transport{})
		return
	}
	from, to, index := d.from, d.to, d.index
	s.resolve(o, q, client, func(q *query, result outcome) {
		socket.send(q.appendResponse(nil, result, transport{}), to, from, index)
	})
}

// A publicLimiter keeps the server from being an amplifier. Networks share a
// fixed number of counters, so forged sources cannot make it grow.
type publicLimiter struct {
	mu     sync.Mutex
	seed   maphash.Seed
	began  time.Time
	counts *[4096]int32
}

func (p *publicLimiter) allow(addr netip.Addr, perSecond int) bool {
	bits := 56
	if addr.Is4() {
		bits = 24
	}
	network, _ := addr.Prefix(bits)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.counts == nil {
		p.seed, p.counts = maphash.MakeSeed(), new([4096]int32)
	}
	if now := time.Now(); now.Sub(p.began) >= time.Second {
		p.began = now
		clear(p.counts[:])
	}
	count := &p.counts[maphash.Comparable(p.seed, network.Addr().As16())%uint64(len(p.counts))]
	*count++
	return int(*count) <= perSecond
}
