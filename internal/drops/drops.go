// Package drops asks the kernel how many packets it has dropped on a socket,
// which it does when they arrive faster than they are read.
package drops

import "syscall"

// Of returns the count for a socket. It is 0 if the socket is closed or the
// system does not say.
func Of(conn syscall.Conn) (count uint64) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { count = read(fd) })
	}
	return count
}
