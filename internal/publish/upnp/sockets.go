package upnp

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// Sockets hear the searches on one interface, and no unicast, which may be another program's.
type Sockets struct {
	// Undisguised says why they send from our own address, and not each device's. It is nil if they do not.
	Undisguised error

	conns   []*ssdp.Conn // the group's is first, and sends
	reading sync.WaitGroup
}

// Listen passes each datagram to hear, from several goroutines.
func Listen(iface ifwatch.Interface, hear func(data []byte, from netip.AddrPort)) (*Sockets, error) {
	s := new(Sockets)
	for _, addr := range destinations(iface) {
		conn, err := ssdp.Listen(iface.Interface, netip.AddrPortFrom(addr, ssdp.Group.Port()))
		switch {
		case err == nil:
			s.conns = append(s.conns, conn)
			s.reading.Go(func() { read(conn, hear) })
		case addr.IsMulticast():
			return nil, err
		} // Not every system can bind a broadcast address, and few clients need one.
	}
	s.Undisguised = s.conns[0].AllowAnySource()
	return s, nil
}

// destinations returns the addresses to which clients send searches.
func destinations(iface ifwatch.Interface) []netip.Addr {
	return append([]netip.Addr{ssdp.Group.Addr(), netip.AddrFrom4([4]byte{255, 255, 255, 255})}, iface.Broadcasts()...)
}

func read(conn *ssdp.Conn, hear func([]byte, netip.AddrPort)) {
	const pause = 100 * time.Millisecond // lest a lasting error take a processor
	buf := make([]byte, ssdp.MaxMessage+1)
	for {
		data, from, err := conn.Receive(buf)
		switch {
		case err == nil:
			hear(data, from)
		case errors.Is(err, net.ErrClosed):
			return
		default:
			time.Sleep(pause)
		}
	}
}

// Send implements [Sender].
func (s *Sockets) Send(data []byte, device netip.Addr, to netip.AddrPort) error {
	if s.Undisguised != nil {
		device = netip.Addr{}
	}
	return s.conns[0].Send(data, device, to)
}

// Close returns when nothing more will be heard.
func (s *Sockets) Close() {
	for _, conn := range s.conns {
		conn.Close()
	}
	s.reading.Wait()
}
