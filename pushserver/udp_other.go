//go:build !linux

package pushserver

import (
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/sdproxy/sdproxy/internal/system/arrival"
)

// A udpSocket moves one datagram at a time, and answers it from the address
// that was asked.
type udpSocket struct {
	conn  *net.UDPConn
	local netip.Addr // unspecified if the socket has many
}

// A udpReader never gets a full batch, and so no helpers.
type udpReader struct {
	*udpSocket
	batch   [1]datagram
	data    [maxQueryLen]byte
	control [128]byte
}

func newUDPSocket(conn *net.UDPConn) (*udpSocket, error) {
	s := &udpSocket{conn: conn, local: conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr()}
	if s.local.Is4() {
		return s, ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst|ipv4.FlagInterface, true)
	}
	return s, ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst|ipv6.FlagInterface, true)
}

func (s *udpSocket) newReader() *udpReader { return &udpReader{udpSocket: s} }

func (r *udpReader) receiveQueued() []datagram { return nil }

func (r *udpReader) receive() ([]datagram, error) {
	n, controlLen, _, from, err := r.conn.ReadMsgUDPAddrPort(r.data[:], r.control[:])
	if err != nil {
		return nil, err
	}
	d := &r.batch[0]
	d.query, d.from, d.to = r.data[:n], from, r.local
	d.index = 0
	var v4 ipv4.ControlMessage
	var v6 ipv6.ControlMessage
	if v4.Parse(r.control[:controlLen]) == nil && v4.Dst != nil {
		d.to, _ = netip.AddrFromSlice(v4.Dst.To4())
		d.index = v4.IfIndex
	} else if v6.Parse(r.control[:controlLen]) == nil && v6.Dst != nil {
		d.to, _ = netip.AddrFromSlice(v6.Dst)
		d.index = v6.IfIndex
	}
	if d.index == 0 {
		d.index = arrival.ZoneIndex(from.Addr())
	}
	return r.batch[:], nil
}

func (r *udpReader) respond(batch []datagram) {
	if d := batch[0]; len(d.response) > 0 {
		r.send(d.response, d.to, d.from, d.index)
	}
}

// send sends one response. It may be called from any goroutine.
func (s *udpSocket) send(response []byte, from netip.Addr, to netip.AddrPort, _ int) {
	var control []byte
	switch {
	case !s.local.IsUnspecified() || from.IsUnspecified():
	case from.Unmap().Is4():
		control = (&ipv4.ControlMessage{Src: from.Unmap().AsSlice()}).Marshal()
	default:
		control = (&ipv6.ControlMessage{Src: from.AsSlice()}).Marshal()
	}
	_, _, _ = s.conn.WriteMsgUDPAddrPort(response, control, to)
}
