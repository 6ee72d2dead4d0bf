//go:build !linux

package ssdp

import (
	"errors"
	"net"

	"golang.org/x/sys/unix"
)

// confine only shares the port. [Conn.Receive] skips what other interfaces bring.
func confine(fd int, _ net.Interface) error {
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
}

// AllowAnySource would let [Conn.Send] send from another host's address.
func (*Conn) AllowAnySource() error { return errors.New("only Linux can send from a device's address") }
