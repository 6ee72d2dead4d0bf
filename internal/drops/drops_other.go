//go:build !linux

package drops

func read(uintptr) uint64 { return 0 }
