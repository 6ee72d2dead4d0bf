package dnssd

import (
	"testing"

	"github.com/sdproxy/sdproxy/wire"
)

func TestMatchesHost(t *testing.T) {
	for _, test := range []struct {
		pattern, host string
		want          bool
	}{
		{"nas", "NAS.Local", true},
		{"NAS.local.", "nas.local", true},
		{"nas", "nas2.local", false},
		{"nas", "nas.other.local", false},
		{"nas", "nas.example", false},
		{"nas.other.local", "nas.other.local", true},
		{"esp-*", "esp-kitchen.local", true},
		{"esp-?", "esp-10.local", false},
		{"кухня-?", "КУХНЯ-Я.local", true},
		{"*.local", "a/b.local", true},
		{"*", "local", false},
	} {
		pattern, err := ParseHostPattern(test.pattern)
		if got := MatchesHost([]string{pattern}, wire.MustName(test.host)); err != nil || got != test.want {
			t.Errorf("%q on %s: %v, %v", test.pattern, test.host, got, err)
		}
	}
}
