package pushclient

import "testing"

func TestOnlyDANEEEIsUsable(t *testing.T) {
	for usage := range byte(5) {
		if got := usableTLSA(string([]byte{usage, 1, 1, 0xAA})); got != (usage == 3) {
			t.Errorf("usage %d: usable is %v", usage, got)
		}
	}
}

func TestATLSARecordOfAnUnknownFormIsUnusable(t *testing.T) {
	for selector := range byte(3) {
		for matching := range byte(4) {
			if got := usableTLSA(string([]byte{3, selector, matching, 0xAA})); got != (selector < 2 && matching < 3) {
				t.Errorf("selector %d, matching type %d: usable is %v", selector, matching, got)
			}
		}
	}
}
