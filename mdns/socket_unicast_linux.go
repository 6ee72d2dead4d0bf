package mdns

import (
	"context"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// A unicastPort receives one family's unicast packets for all links, unless
// another responder on the host wants them: only one socket gets each (§15.1).
//
// Linux prefers a socket that is bound to an interface, and for IPv4 one of that
// family. So the links' sockets are bound to the group, and this one, an IPv6
// socket on no interface, ranks last. Only an IPv6 socket with SO_REUSEPORT can
// come behind it, and then it gives the port up.
type unicastPort struct {
	portKey
	stop context.CancelFunc

	// ports guards these.
	links []*udpSocket
	conn  *net.UDPConn // nil while another responder has the port
	inode uint64       // of conn
}

type portKey struct {
	namespace string
	isIPv6    bool
}

var ports = struct {
	sync.Mutex
	open map[portKey]*unicastPort
}{open: map[portKey]*unicastPort{}}

// namespace names the network namespace of the calling thread.
func namespace() string {
	name, _ := os.Readlink("/proc/thread-self/ns/net")
	return name
}

// localAddress leaves unicast to the unicastPort.
func localAddress(group netip.Addr) netip.Addr { return group }

// receiveUnicast has the link's unicast packets delivered to s until stop is called.
func (s *udpSocket) receiveUnicast() (stop func()) {
	key := portKey{namespace(), s.IsIPv6()}
	ports.Lock()
	defer ports.Unlock()
	p := ports.open[key]
	if p == nil {
		ctx, cancel := context.WithCancel(context.Background())
		p = &unicastPort{portKey: key, stop: cancel}
		ports.open[key] = p
		go p.run(ctx, p.take())
	}
	p.links = append(p.links, s)
	return sync.OnceFunc(func() { p.leave(s) })
}

func (p *unicastPort) leave(s *udpSocket) {
	ports.Lock()
	defer ports.Unlock()
	p.links = slices.DeleteFunc(p.links, func(link *udpSocket) bool { return link == s })
	if len(p.links) == 0 {
		delete(ports.open, p.portKey)
		p.stop()
		p.release()
	}
}

func (p *unicastPort) run(ctx context.Context, conn *net.UDPConn) {
	const firstRetry, lastRetry = time.Second, time.Minute
	for wait := firstRetry; ; wait = min(2*wait, lastRetry) {
		if conn != nil {
			p.read(conn)
			wait = firstRetry
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		conn = nil
		ports.Lock()
		if ctx.Err() == nil {
			conn = p.take()
		}
		ports.Unlock()
	}
}

// take returns nil if the port cannot be had. The caller holds ports.
func (p *unicastPort) take() *net.UDPConn {
	if namespace() != p.namespace || p.isWanted() {
		return nil
	}
	local := netip.AddrFrom16(netip.IPv4Unspecified().As16())
	if p.isIPv6 {
		local = netip.IPv6Unspecified()
	}
	conn, err := listen(local, net.Interface{})
	if err != nil {
		return nil
	}
	p.conn = conn
	raw, err := conn.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { p.inode = standBack(int(fd)) })
	}
	if err != nil {
		p.release()
	}
	return p.conn
}

// standBack sets the options of a unicastPort's socket, and returns its inode.
func standBack(fd int) uint64 {
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1)
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MULTICAST_ALL, 0)
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_ALL, 0)
	// Like sockets of one user share the packets. This gives all to the second,
	// whenever there is one.
	second := unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: 1}
	_ = unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, &unix.SockFprog{Len: 1, Filter: &second})
	var stat unix.Stat_t
	_ = unix.Fstat(fd, &stat)
	return stat.Ino
}

// release closes the socket. The caller holds ports.
func (p *unicastPort) release() {
	if p.conn != nil {
		_ = p.conn.Close()
		p.conn, p.inode = nil, 0
	}
}

// read returns when the socket has been released.
func (p *unicastPort) read(conn *net.UDPConn) {
	const checkEvery = 100 * time.Millisecond // bounds what a flood costs
	var checked time.Time
	buf, control := make([]byte, maxPacketLen), ipv6.NewControlMessage(ipv6.FlagDst|ipv6.FlagInterface)
	for open := true; open; {
		n, controlLen, _, from, err := conn.ReadMsgUDPAddrPort(buf, control)
		index, to := destination6(control[:controlLen])
		if err == nil && to.IsMulticast() {
			continue
		}
		ports.Lock()
		if err == nil {
			p.deliver(index, datagram{slices.Clone(buf[:n]), netip.AddrPortFrom(from.Addr().Unmap(), from.Port())})
		} else {
			p.release()
		}
		if p.conn != nil && time.Since(checked) > checkEvery {
			checked = time.Now()
			if namespace() == p.namespace && p.isWanted() {
				p.release()
			}
		}
		open = p.conn != nil
		ports.Unlock()
	}
}

func (p *unicastPort) deliver(index int, d datagram) {
	for _, link := range p.links {
		if link.index == index {
			link.deliver(d)
		}
	}
}

// isWanted reports whether another program has an IPv6 socket on the port that
// might rank behind ours. The caller holds ports.
func (p *unicastPort) isWanted() bool {
	const localField, inodeField = 1, 9
	wildcards := []string{"00000000000000000000000000000000:14E9"}
	if !p.isIPv6 { // ::ffff:0.0.0.0, in either byte order
		wildcards = append(wildcards, "0000000000000000FFFF000000000000:14E9", "00000000000000000000FFFF00000000:14E9")
	}
	var ours string
	if sibling := ports.open[portKey{p.namespace, !p.isIPv6}]; sibling != nil {
		ours = strconv.FormatUint(sibling.inode, 10)
	}
	table, _ := os.ReadFile("/proc/thread-self/net/udp6")
	for line := range strings.Lines(string(table)) {
		fields := strings.Fields(line)
		if len(fields) <= inodeField || !slices.Contains(wildcards, fields[localField]) {
			continue
		}
		if inode := fields[inodeField]; inode != ours && inode != strconv.FormatUint(p.inode, 10) {
			return true
		}
	}
	return false
}
