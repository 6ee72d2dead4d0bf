package local

import (
	"encoding/json"
	"testing"
)

func FuzzInfo(f *testing.F) {
	f.Add([]byte(`{"Config":{"Links":[{"Interface":"iot","Rules":[{"Services":[]}]}]},"Domains":["a.example."],"DNS":"127.0.0.1:53"}`))
	f.Fuzz(func(t *testing.T, reply []byte) {
		var info Info
		if json.Unmarshal(reply, &info) != nil {
			return
		}
		if _, err := json.Marshal(info); err != nil {
			t.Errorf("what was read cannot be written: %v", err)
		}
	})
}
