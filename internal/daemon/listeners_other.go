//go:build !linux

package daemon

import "syscall"

// permitAbsentAddress can do nothing here, so such an address stays an error.
func permitAbsentAddress(_, _ string, _ syscall.RawConn) error { return nil }
