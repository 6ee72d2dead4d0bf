package pushclient

import "testing"

func TestOnlyDANEEEIsUsable(t *testing.T) {
	for usage := range byte(5) {
		if got := usableTLSA(string([]byte{usage, 1, 1, 0xAA})); got != (usage == 3) {
			t.Errorf("usage %d: usable is %v", usage, got)
		}
	}
}
