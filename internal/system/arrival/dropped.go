package arrival

import "syscall"

// Dropped counts the packets that came faster than a socket was read. It is 0 if
// the socket is closed or the system does not say.
func Dropped(conn syscall.Conn) (count uint64) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { count = readDropped(fd) })
	}
	return count
}
