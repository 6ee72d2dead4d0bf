//go:build unix && !linux

package mdns

// tune has nothing to offer here. Receive drops the packets of other links.
func tune(int, string) {}
