package doctor

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// tryInput finds whether this machine's firewall lets a connection in on an
// interface. To dial our own address would show the rules for loopback.
//
// So it writes a SYN by hand, and has it routed to a multicast group, which the
// kernel loops back through the interface's input rules. A raw socket comes after
// those. With a TTL of 0 the packet does not leave the machine, and TCP ignores it.
func tryInput(iface ifwatch.Interface, from netip.Addr, to netip.AddrPort) error {
	if !to.Addr().Is4() {
		return errors.New("that takes an IPv4 address")
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_TCP)
	if err != nil {
		return fmt.Errorf("open a raw socket, which takes root: %w", err)
	}
	socket := os.NewFile(uintptr(fd), "raw")
	defer socket.Close()
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_HDRINCL, 1),
		unix.SetsockoptIPMreqn(fd, unix.IPPROTO_IP, unix.IP_MULTICAST_IF, &unix.IPMreqn{Ifindex: int32(iface.Index)}),
		unix.BindToDevice(fd, iface.Name),
	)
	if err != nil {
		return err
	}
	const tries, patience = 3, 200 * time.Millisecond // a busy tunnel may fill the socket's buffer
	allHosts := &unix.SockaddrInet4{Addr: [4]byte{224, 0, 0, 1}}
	for range tries {
		syn := synPacket(from, to)
		if err := unix.Sendto(fd, syn, 0, allHosts); err != nil {
			return fmt.Errorf("send a test packet: %w", err)
		}
		_ = socket.SetReadDeadline(time.Now().Add(patience))
		if comesBack(socket, syn) {
			return nil
		}
	}
	return errDropped
}

// comesBack knows a packet by its sequence number, as NAT may change the rest.
func comesBack(socket *os.File, syn []byte) bool {
	const begin, end = ipv4HeaderLen + 4, ipv4HeaderLen + 8
	packet := make([]byte, len(syn))
	for {
		n, err := socket.Read(packet)
		if err != nil {
			return false
		}
		if n >= end && bytes.Equal(packet[begin:end], syn[begin:end]) {
			return true
		}
	}
}

// synPacket leaves the IP header's length and checksum to the kernel.
func synPacket(from netip.Addr, to netip.AddrPort) []byte {
	const firstDynamicPort, headerWords, synFlag = 49152, 5, 0x02
	segment := make([]byte, 4*headerWords)
	binary.BigEndian.PutUint16(segment, uint16(rand.Uint32())|firstDynamicPort)
	binary.BigEndian.PutUint16(segment[2:], to.Port())
	binary.BigEndian.PutUint32(segment[4:], rand.Uint32())
	segment[12], segment[13], segment[14] = headerWords<<4, synFlag, 0xff
	addrs := slices.Concat(from.AsSlice(), to.Addr().AsSlice())
	binary.BigEndian.PutUint16(segment[16:], checksum(slices.Concat(addrs, []byte{0, unix.IPPROTO_TCP, 0, byte(len(segment))}, segment)))
	header := [12]byte{0: 4<<4 | headerWords, 9: unix.IPPROTO_TCP}
	return slices.Concat(header[:], addrs, segment)
}

// checksum is that of RFC 1071, for an even length.
func checksum(data []byte) uint16 {
	var sum uint32
	for word := range slices.Chunk(data, 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
		sum = sum&0xffff + sum>>16
	}
	return ^uint16(sum)
}
