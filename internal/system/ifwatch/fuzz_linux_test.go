package ifwatch

import (
	"syscall"
	"testing"
)

func FuzzDump(f *testing.F) {
	f.Add([]byte{2, 24, 0, 0, 1, 0, 0, 0, 8, 0, 1, 0, 10, 0, 0, 1})
	f.Fuzz(func(t *testing.T, data []byte) {
		data = data[:len(data)&^3] // the kernel pads to four bytes
		messages := []syscall.NetlinkMessage{{Data: data}}
		ifaces, addrs := parseInterfaces(messages), parseAddresses(messages)
		if len(ifaces) > 1 || len(addrs) > 1 {
			t.Errorf("one message gave %v and %v", ifaces, addrs)
		}
	})
}
