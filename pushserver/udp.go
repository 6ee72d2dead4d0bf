package pushserver

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/sdproxy/sdproxy/internal/system/arrival"
)

const (
	// maxQueryLen is more than any query needs.
	maxQueryLen = 1500
	// batchLen is how many datagrams are read at once, where the system can.
	batchLen = 32
)

// A datagram is a query and, if it has one at once, its response.
type datagram struct {
	query, response []byte
	from            netip.AddrPort
	to              netip.Addr
	index           int // of the interface on which it arrived
}

// ServeUDP answers queries on conn until it is closed. It uses as many
// processors as the load calls for.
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
	readers, reader := s.newUDPReaders(socket), socket.newReader()
	defer readers.helpers.Wait()
	for full := 0; ; {
		batch, err := reader.receive()
		if errors.Is(err, net.ErrClosed) {
			return nil
		} else if err != nil {
			s.options.Load().Log.Warn().Err(err).Msg("cannot receive a query")
			time.Sleep(retryPause)
			continue
		}
		full = readers.notePace(full, batch)
		readers.answer(reader, batch)
	}
}

// answerDatagram reports whether d got far enough to count as a query.
func (s *Server) answerDatagram(o *Options, socket *udpSocket, d *datagram) (screened bool) {
	d.response = d.response[:0]
	q, ok := parseQuery(d.query)
	if !ok {
		return false
	}
	source, known := o.clientFrom(arrival.Origin{Remote: d.from.Addr(), Local: d.to, Index: d.index})
	if !known {
		s.counters.denied.Add(1)
		return false // by the time it asks again, its interface may be known
	}
	if o.isPublic(source) && o.gate.Admits(source) && !s.public.allow(source.Subnet.Addr(), o.Limits.PublicRate) {
		// The source may be forged. A real client comes back by TCP.
		s.counters.overPublicRate.Add(1)
		d.response = q.appendResponse(d.response, outcome{truncated: true}, transport{})
		return false
	}
	client, result, decided := s.screen(o, &q, source)
	if decided {
		d.response = q.appendResponse(d.response, result, transport{})
		return true
	}
	from, to, index := d.from, d.to, d.index
	s.resolve(o, q, client, func(q *query, result outcome) {
		socket.send(q.appendResponse(nil, result, transport{}), to, from, index)
	})
	return true
}
