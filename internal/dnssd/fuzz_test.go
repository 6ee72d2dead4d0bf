package dnssd

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

// FuzzHostPattern checks that an accepted pattern reads back, and matches the
// host that it spells.
func FuzzHostPattern(f *testing.F) {
	for _, seed := range []string{"nas", " NAS.local. ", "esp-*", "a.b.local", "кухня-?", "10.0.0.1", "_ipp._tcp", "[a"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		pattern, err := ParseHostPattern(text)
		if err != nil {
			return
		}
		if again, err := ParseHostPattern(pattern + ".local"); err != nil || again != pattern {
			t.Errorf("%q gives %q, which gives %q, %v", text, pattern, again, err)
		}
		host, err := Join(strings.NewReplacer("*", "xy", "?", "z").Replace(pattern), Local)
		if err == nil && utf8.ValidString(pattern) && !MatchesHost([]string{pattern}, host) {
			t.Errorf("%q does not match %v", pattern, host)
		}
	})
}

// FuzzExpand checks that whatever is accepted stands for service types.
func FuzzExpand(f *testing.F) {
	for _, seed := range append(SetNames(), "Time Machine", "_IPP._tcp.local.", "_._udp") {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		types, err := Expand(text)
		if err != nil || slices.Equal(types, []string{AllTypes}) {
			return
		}
		for _, serviceType := range types {
			name, err := Join(serviceType, Local)
			if parsed, _ := Parse(name, Local); err != nil || parsed.Type != serviceType {
				t.Errorf("%q gives %q, which is read as %+v, %v", text, serviceType, parsed, err)
			}
		}
	})
}
