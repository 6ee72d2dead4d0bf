//go:build !linux

package arrival

func readDropped(uintptr) uint64 { return 0 }
