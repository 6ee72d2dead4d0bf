package access_test

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/access"
)

func TestWhatAPatternMatches(t *testing.T) {
	tv := &access.Device{
		Host: "tv-5f1c", Names: []string{"Anna’s\u00a0TV ❤\ufe0f", "02:00:00:00:00:09", "10.0.0.99"}, MACs: []string{"02:00:00:0a:00:07"},
		Addrs: []netip.Addr{netip.MustParseAddr("10.0.0.7"), netip.MustParseAddr("fd00::7")}, OtherMACs: []string{"02:00:00:00:00:08"},
	}
	for text, want := range map[string]bool{
		"anna's tv ❤": true, "Anna*": true, "TV-5f1c": true, "tv-????.local": true, "tv-5f1c.local.": true, "TV": false,
		"10.0.0.7": true, "10.0.0.3/29": true, "FD00::/64": true, "::ffff:10.0.0.7": true, "10.0.0.8/29": false, "10.0.0.99": false,
		"02:00:00:0A:00:07": true, "02-00-00-0a-00-07": true, "0200.000a.0007": true, "0200000A0007": true, "2:0:0:a:0:7": true, "020000-0a0007": true,
		"02:00:00:00:00:09": false, "02:00:00:00:00:08": false,
	} {
		pattern, err := access.ParseDevicePattern(text)
		if err != nil || tv.Matches(pattern) != want {
			t.Errorf("%q, as %q: matches is not %v; %v", text, pattern, want, err)
		}
	}
	if !tv.IsDeniedBy("02:00:00:00:00:08") {
		t.Error("the MAC that speaks for it does not have it denied")
	}
}

func TestAMistypedAddressOrMACIsNoName(t *testing.T) {
	for text, want := range map[string]string{
		" ": "empty", "02:00:00:00:07": "not a MAC", "02:00:00:00:00:0g": "not a MAC", "02:00:00:00:00:07:08": "not a MAC",
		"192.168.20.256": "not an address", "192.168.20.0/33": "not an address", "192.168.20.*": "not an address", "fd00::/129": "not an address",
	} {
		if _, err := access.ParseDevicePattern(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}
