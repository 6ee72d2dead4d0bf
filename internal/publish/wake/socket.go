package wake

import (
	"errors"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// maxPayload is more than one Ethernet frame holds.
const maxPayload = 2048

var errDown = errors.New("the interface is down")

// Listen relays what comes to a port, until stop is called. It binds every address,
// as a packet may be for any of them or for any broadcast, and never answers.
func (r *Relay) Listen(port uint16) (stop func(), err error) {
	udp, err := net.ListenUDP("udp4", &net.UDPAddr{Port: int(port)})
	if err != nil {
		return nil, err
	}
	conn := ipv4.NewPacketConn(udp)
	if err := conn.SetControlMessage(ipv4.FlagInterface|ipv4.FlagTTL, true); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		r.serve(conn, port)
	}()
	return func() {
		_ = conn.Close()
		<-done
	}, nil
}

func (r *Relay) serve(conn *ipv4.PacketConn, port uint16) {
	buf := make([]byte, maxPayload)
	for {
		n, control, from, err := conn.ReadFrom(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil && control != nil {
			sender := from.(*net.UDPAddr).AddrPort().Addr().Unmap()
			r.handle(datagram{payload: buf[:n], sender: sender, port: port, index: control.IfIndex, ttl: control.TTL})
		}
	}
}

// broadcast sends from a socket of its own, so that what an echo service on port 7
// sends back reaches nobody.
func broadcast(payload []byte, source ifwatch.Interface, port uint16) error {
	if source.Index == 0 || !source.IsUp() {
		return errDown
	}
	udp, err := net.ListenUDP("udp4", nil)
	if err != nil {
		return err
	}
	defer udp.Close()
	conn := ipv4.NewPacketConn(udp)
	if err := conn.SetTTL(relayedTTL); err != nil {
		return err
	}
	to := net.UDPAddrFromAddrPort(netip.AddrPortFrom(broadcastAddr(source), port))
	_, err = conn.WriteTo(payload, &ipv4.ControlMessage{IfIndex: source.Index}, to)
	return err
}

// broadcastAddr prefers a subnet's, as not every system can choose the interface for 255.255.255.255.
func broadcastAddr(iface ifwatch.Interface) netip.Addr {
	return append(iface.Broadcasts(), netip.AddrFrom4([4]byte{255, 255, 255, 255}))[0]
}
