package mdns

import "golang.org/x/sys/unix"

// tune spares the socket the packets of other links and lifts its buffer past
// the system's cap. Either may need privileges, and neither is essential.
func tune(fd int, iface string) {
	_ = unix.BindToDevice(fd, iface)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer)
}
