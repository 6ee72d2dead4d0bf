package arrival

import (
	"encoding/binary"
	"net"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A family has the socket options by which one version of IP names an interface.
type family struct {
	level, enable, read, message int
	indexAt                      int // in struct in_pktinfo or in6_pktinfo
}

var (
	ipv4 = family{unix.IPPROTO_IP, unix.IP_PKTINFO, unix.IP_PKTOPTIONS, unix.IP_PKTINFO, 0}
	ipv6 = family{unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, unix.IPV6_2292PKTOPTIONS, unix.IPV6_PKTINFO, net.IPv6len}
)

// interfaceOf returns the interface on which the handshake ended. The options
// for IPv4 work on a dual-stack socket too.
func interfaceOf(conn *net.TCPConn, is4 bool) (index int) {
	// Multipath TCP has no such options, and may move to any other interface.
	if multipath, _ := conn.MultipathTCP(); multipath {
		return Withheld
	}
	f := ipv6
	if is4 {
		f = ipv4
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return Withheld
	}
	if err := raw.Control(func(fd uintptr) { index = f.index(int(fd)) }); err != nil {
		return Withheld
	}
	return index
}

// index returns 0 where the options are missing, as in some sandboxes.
func (f family) index(fd int) int {
	if err := unix.SetsockoptInt(fd, f.level, f.enable, 1); err != nil {
		return 0
	}
	// Left on, it would have the kernel keep a copy of each latest segment.
	defer func() { _ = unix.SetsockoptInt(fd, f.level, f.enable, 0) }()

	control := make([]byte, 256)
	length := uint32(len(control))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(f.level), uintptr(f.read),
		uintptr(unsafe.Pointer(&control[0])), uintptr(unsafe.Pointer(&length)), 0)
	if errno != 0 {
		return 0
	}
	return f.indexIn(control[:length])
}

// indexIn returns the index that control messages name, or 0.
func (f family) indexIn(control []byte) int {
	messages, _ := unix.ParseSocketControlMessage(control)
	for _, m := range messages {
		if int(m.Header.Level) == f.level && int(m.Header.Type) == f.message && len(m.Data) >= f.indexAt+4 {
			return int(binary.NativeEndian.Uint32(m.Data[f.indexAt:]))
		}
	}
	return 0
}
