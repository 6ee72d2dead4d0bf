package doctor

import (
	"encoding/binary"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// tap notes which neighbours send an interface what filter passes, until stop. A packet
// socket comes before the firewall, so it shows rules that spare our own address.
// Without CAP_NET_RAW it gives nil.
func tap(iface ifwatch.Interface, filter packetFilter) (stop func() map[netip.Addr]bool) {
	file, err := openTap(iface.Index, filter)
	if err != nil {
		return func() map[netip.Addr]bool { return nil }
	}
	senders, done := map[netip.Addr]bool{}, make(chan struct{})
	go func() {
		defer close(done)
		raw, err := file.SyscallConn()
		for err == nil && len(senders) < maxHeard {
			err = raw.Read(func(fd uintptr) bool {
				from, readErr := readTap(int(fd), iface.Index)
				// What comes from outside the subnets, if there are any, may be dropped by design (rp_filter).
				isNeighbour := from.IsGlobalUnicast() && lacksIPv4Subnet(iface) || slices.ContainsFunc(iface.Subnets(), func(p netip.Prefix) bool { return p.Contains(from) })
				if isNeighbour && !isOwn(iface, from) {
					senders[from] = true
				}
				return readErr == nil
			})
		}
	}()
	return func() map[netip.Addr]bool {
		_ = file.Close()
		<-done
		return senders
	}
}

const ipv4HeaderLen = 20

// A packetFilter chooses among IPv4 packets.
type packetFilter []unix.SockFilter

// mdnsHeaders passes the IPv4 header of a packet to 224.0.0.251, UDP port 5353.
var mdnsHeaders = packetFilter{
	{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: 16}, // destination
	{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: 0xe00000fb, Jf: 6},
	{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: 9}, // protocol
	{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.IPPROTO_UDP, Jf: 4},
	{Code: unix.BPF_LDX | unix.BPF_B | unix.BPF_MSH},      // header length
	{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_IND, K: 2}, // destination port
	{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: 5353, Jf: 1},
	{Code: unix.BPF_RET | unix.BPF_K, K: ipv4HeaderLen},
	{Code: unix.BPF_RET | unix.BPF_K},
}

// acceptances passes the IPv4 header of a SYN-ACK from a TCP port.
func acceptances(port uint16) packetFilter {
	const synAck = 0x12
	return packetFilter{
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: 9}, // protocol
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.IPPROTO_TCP, Jf: 7},
		{Code: unix.BPF_LDX | unix.BPF_B | unix.BPF_MSH}, // header length
		{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_IND},  // source port
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: uint32(port), Jf: 4},
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_IND, K: 13}, // flags
		{Code: unix.BPF_ALU | unix.BPF_AND | unix.BPF_K, K: synAck},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: synAck, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: ipv4HeaderLen},
		{Code: unix.BPF_RET | unix.BPF_K},
	}
}

func openTap(index int, filter packetFilter) (*os.File, error) {
	// With no protocol, nothing arrives before the filter is on.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	err = unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
	if err == nil {
		protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_IP))
		err = unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: protocol, Ifindex: index})
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), "tap"), nil
}

// readTap returns the sender of one packet, or no address if it was for a VLAN
// or a bridge on top of the interface.
func readTap(fd, index int) (netip.Addr, error) {
	var header [ipv4HeaderLen]byte
	n, from, err := unix.Recvfrom(fd, header[:], 0)
	link, isLink := from.(*unix.SockaddrLinklayer)
	if err != nil || n < len(header) || !isLink {
		return netip.Addr{}, err
	}
	if link.Ifindex != index || link.Pkttype == unix.PACKET_OTHERHOST {
		return netip.Addr{}, nil
	}
	return netip.AddrFrom4([4]byte(header[12:16])), nil
}
