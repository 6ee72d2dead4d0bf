package arrival

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

func readDropped(fd uintptr) uint64 {
	var info [unix.SK_MEMINFO_VARS]uint32 // stays zero if the call fails
	size := uint32(unsafe.Sizeof(info))
	_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return uint64(info[unix.SK_MEMINFO_DROPS])
}
