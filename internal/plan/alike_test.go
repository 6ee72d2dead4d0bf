package plan

import (
	"strings"
	"testing"
)

func TestList(t *testing.T) {
	for names, want := range map[string]string{
		"": "", "lan": "lan", "guest lo guest": "guest and lo", "v1 v2 v3": "v1, v2 and v3",
		"lan v10 v9 wg0 v8 v11 v13 v": "lan, v8 to v11, v13, wg0 and v",
		"::/1 ::/2 ::/3 ::/4":         "::/1, ::/2, ::/3 and ::/4",
	} {
		if got := List(strings.Fields(names)); got != want {
			t.Errorf("%s: got %q, want %q", names, got, want)
		}
	}
}
