package pushserver

import (
	"encoding/binary"
	"net"
	"net/netip"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/sdproxy/sdproxy/internal/system/arrival"
)

const (
	controlLen = 64
	// receiveBuffer rides out a burst while the reader is not scheduled.
	receiveBuffer = 1 << 20
)

// A udpSocket moves datagrams in batches, and answers each from the address
// that was asked. x/net's batch calls would allocate for every message.
type udpSocket struct {
	conn  *net.UDPConn
	raw   syscall.RawConn
	local netip.Addr // unspecified if the socket has many
}

// A udpReader has the memory for one goroutine's batches.
type udpReader struct {
	*udpSocket
	batch    [batchLen]datagram
	slots    [batchLen]slot
	in, out  [batchLen]mmsghdr
	unsent   []mmsghdr
	received int
	errno    syscall.Errno

	// These are bound once, as a method value allocates.
	readOrWait  func(fd uintptr) bool
	read, write func(fd uintptr)
}

// A slot is the memory that the kernel reads and writes for one datagram.
type slot struct {
	control [controlLen]byte // first, for its alignment
	peer    unix.RawSockaddrInet6
	iov     [2]unix.Iovec // query, response
	data    [maxQueryLen]byte
}

type mmsghdr struct {
	unix.Msghdr
	length uint32
}

func newUDPSocket(conn *net.UDPConn) (*udpSocket, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	s := &udpSocket{conn: conn, raw: raw, local: conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr()}
	_ = conn.SetReadBuffer(receiveBuffer)
	controlErr := raw.Control(func(fd uintptr) {
		// On a dual-stack socket the IPv6 option covers IPv4 too.
		err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1)
		if err != nil {
			err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
		}
	})
	if controlErr != nil {
		return nil, controlErr
	}
	return s, err
}

func (s *udpSocket) newReader() *udpReader {
	r := &udpReader{udpSocket: s, received: batchLen}
	r.read, r.write = r.recvmmsg, r.sendmmsg
	r.readOrWait = func(fd uintptr) bool {
		r.recvmmsg(fd)
		return r.errno != unix.EAGAIN && r.errno != unix.EINTR
	}
	for i := range r.slots {
		slot, h := &r.slots[i], &r.in[i]
		slot.iov[0].Base = &slot.data[0]
		slot.iov[0].SetLen(len(slot.data))
		h.Name, h.Iov, h.Control = (*byte)(unsafe.Pointer(&slot.peer)), &slot.iov[0], &slot.control[0]
		h.SetIovlen(1)
	}
	return r
}

// receive waits for a batch.
func (r *udpReader) receive() ([]datagram, error) {
	err := r.raw.Read(r.readOrWait)
	if err != nil {
		return nil, err
	}
	if r.errno != 0 {
		return nil, r.errno
	}
	return r.unpack(), nil
}

// receiveQueued returns what has already arrived. Unlike Read and Write, Control
// lets any number of goroutines use the socket at once.
func (r *udpReader) receiveQueued() []datagram {
	err := r.raw.Control(r.read)
	if err != nil {
		return nil // a closed socket shows in receive
	}
	return r.unpack()
}

func (r *udpReader) unpack() []datagram {
	for i := range r.received {
		slot, d := &r.slots[i], &r.batch[i]
		d.query, d.from, d.to = slot.data[:r.in[i].length], slot.from(), r.local
		d.index = 0
		if r.in[i].Controllen > 0 {
			d.to, d.index = slot.turnAround()
		}
		if d.index == 0 { // it was queued before the socket asked for interfaces
			d.index = arrival.Withheld
		}
		if !r.local.IsUnspecified() { // the socket has only one source to give
			d.to = r.local
			r.in[i].SetControllen(0)
		}
	}
	return r.batch[:r.received]
}

func (r *udpReader) recvmmsg(fd uintptr) {
	for i := range r.received {
		r.in[i].Namelen = unix.SizeofSockaddrInet6
		r.in[i].SetControllen(controlLen)
	}
	var n uintptr
	n, _, r.errno = unix.Syscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&r.in)), batchLen, unix.MSG_DONTWAIT, 0, 0)
	r.received = int(n)
	if r.errno != 0 {
		r.received = 0
	}
}

// from has no zone. Given one in digits, Go lists the interfaces on each send.
func (slot *slot) from() netip.AddrPort {
	port := binary.BigEndian.Uint16((*[2]byte)(unsafe.Pointer(&slot.peer.Port))[:])
	if slot.peer.Family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&slot.peer)).Addr), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16(slot.peer.Addr), port)
}

// turnAround returns the address that was asked and the interface of arrival,
// and makes the control message name that address as the source. The interface
// for the response is left to the routing table.
func (slot *slot) turnAround() (asked netip.Addr, index int) {
	data := unsafe.Pointer(&slot.control[unix.CmsgLen(0)])
	if slot.peer.Family == unix.AF_INET {
		info := (*unix.Inet4Pktinfo)(data)
		index, info.Ifindex = int(info.Ifindex), 0
		return netip.AddrFrom4(info.Spec_dst), index
	}
	info := (*unix.Inet6Pktinfo)(data)
	asked, index = netip.AddrFrom16(info.Addr), int(info.Ifindex)
	if !needsZone(asked) {
		info.Ifindex = 0
	}
	return asked, index
}

// respond sends the responses that the last batch has.
func (r *udpReader) respond(batch []datagram) {
	r.unsent = r.out[:0]
	for i := range batch {
		if response := batch[i].response; len(response) > 0 {
			h, iov := r.in[i], &r.slots[i].iov[1]
			iov.Base, h.Iov = &response[0], iov
			iov.SetLen(len(response))
			r.unsent = append(r.unsent, h)
		}
	}
	if len(r.unsent) > 0 {
		_ = r.raw.Control(r.write) // a closed socket shows in receive
	}
}

func (r *udpReader) sendmmsg(fd uintptr) {
	for len(r.unsent) > 0 {
		n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, fd, uintptr(unsafe.Pointer(&r.unsent[0])), uintptr(len(r.unsent)), unix.MSG_DONTWAIT, 0, 0)
		if errno != 0 {
			n = 1 // lost, as UDP allows; waiting would stall every other client
		}
		r.unsent = r.unsent[n:]
	}
}

// send sends one response. It may be called from any goroutine. index is the
// interface of arrival, which stands in for the zone of a link-local address.
func (s *udpSocket) send(response []byte, from netip.Addr, to netip.AddrPort, index int) {
	var control []byte
	switch {
	case needsZone(from) || needsZone(to.Addr()):
		control = unix.PktInfo6(&unix.Inet6Pktinfo{Addr: from.As16(), Ifindex: uint32(index)})
	case !s.local.IsUnspecified():
	case from.Is4():
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: from.As4()})
	default:
		control = unix.PktInfo6(&unix.Inet6Pktinfo{Addr: from.As16()})
	}
	_, _, _ = s.conn.WriteMsgUDPAddrPort(response, control, to)
}

func needsZone(addr netip.Addr) bool { return addr.Unmap().Is6() && addr.IsLinkLocalUnicast() }
