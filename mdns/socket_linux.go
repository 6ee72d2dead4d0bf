package mdns

import (
	"errors"

	"golang.org/x/sys/unix"
)

// bypassesRoutes holds because, with SO_DONTROUTE, Linux takes any IPv4 address
// to be on the interface that a packet names.
const bypassesRoutes = true

// tune spares the socket the packets of other links and lifts its buffer past
// the system's cap. Either may need privileges, and neither is essential.
func tune(fd int, iface string) {
	_ = unix.BindToDevice(fd, iface)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer)
}

// addMembership uses the oldest options, which emulators also have. Each
// packet's control message picks the interface on which it leaves, and no
// IPv4 packet goes to a gateway.
func (s *udpSocket) addMembership() error {
	raw, err := s.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) {
		if s.IsIPv6() {
			request := unix.IPv6Mreq{Multiaddr: s.group.As16(), Interface: uint32(s.index)}
			err = unix.SetsockoptIPv6Mreq(int(fd), unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, &request)
			return
		}
		request := unix.IPMreqn{Multiaddr: s.group.As4(), Ifindex: int32(s.index)}
		err = errors.Join(unix.SetsockoptIPMreqn(int(fd), unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, &request),
			unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_DONTROUTE, 1))
	})
	return errors.Join(controlErr, err)
}
