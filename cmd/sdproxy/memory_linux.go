package main

import (
	"fmt"
	"os"
	"reflect"
	"strings"

	"golang.org/x/sys/unix"
)

// unmapCode unmaps the program's code, much of which only start-up or a
// burst has run. What is still needed comes back from the page cache, and the kernel can
// reclaim the rest first. Only code is safe: a loader may have patched data.
func unmapCode() {
	maps, _ := os.ReadFile("/proc/self/maps") // without it, nothing is released
	here := reflect.ValueOf(unmapCode).Pointer()
	for line := range strings.Lines(string(maps)) {
		var start, end uintptr
		var permissions, offset, device string
		var inode uint64
		_, err := fmt.Sscanf(line, "%x-%x %s %s %s %d", &start, &end, &permissions, &offset, &device, &inode)
		isFromFile := err == nil && inode != 0 && permissions == "r-xp"
		if isFromFile && start <= here && here < end {
			_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, end-start, unix.MADV_DONTNEED)
		}
	}
}
