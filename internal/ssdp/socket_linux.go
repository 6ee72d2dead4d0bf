package ssdp

import (
	"errors"
	"net"

	"golang.org/x/sys/unix"
)

// confine gives each interface its own socket on a port, and keeps what that sends from any gateway.
func confine(fd int, iface net.Interface) error {
	return errors.Join(unix.BindToDevice(fd, iface.Name), unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DONTROUTE, 1))
}

// AllowAnySource lets [Conn.Send] send from another host's address. That takes CAP_NET_RAW.
func (c *Conn) AllowAnySource() error {
	raw, err := c.udp.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_TRANSPARENT, 1) })
	return errors.Join(controlErr, err)
}
