package arrival

import (
	"testing"
)

func FuzzControlMessages(f *testing.F) {
	f.Add([]byte("\x1c\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x08\x00\x00\x00\x03\x00\x00\x00addresses..."))
	f.Fuzz(func(t *testing.T, control []byte) {
		for _, family := range []family{ipv4, ipv6} {
			if index := family.indexIn(control); index != 0 && len(control) < family.indexAt+4 {
				t.Errorf("index %d from %x", index, control)
			}
		}
	})
}
