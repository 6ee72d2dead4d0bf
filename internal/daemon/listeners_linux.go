package daemon

import (
	"errors"
	"syscall"
)

// permitAbsentAddress lets a socket of either family bind an address that the
// machine does not have yet.
func permitAbsentAddress(_, _ string, conn syscall.RawConn) (err error) {
	controlErr := conn.Control(func(fd uintptr) { err = syscall.SetsockoptInt(int(fd), syscall.SOL_IP, syscall.IP_FREEBIND, 1) })
	return errors.Join(err, controlErr)
}
