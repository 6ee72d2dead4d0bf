package certs

import (
	"encoding/base64"
	"encoding/hex"
	"slices"
	"strings"
	"testing"
)

func FuzzPin(f *testing.F) {
	f.Add("sha256/"+strings.Repeat("A", 43)+"=", []byte{0xFF, 0xFF})
	f.Add("sha256:00", []byte{})
	f.Fuzz(func(t *testing.T, text string, hash []byte) {
		if pin, ok := ParsePin(text); !ok && pin != (Pin{}) {
			t.Errorf("%q is refused, yet gives %v", text, pin)
		}
		var pin Pin
		copy(pin[:], hash)
		bare, inHex := strings.TrimPrefix(pin.String(), PinPrefix), hex.EncodeToString(pin[:])
		for _, spelling := range []string{pin.String(), bare, "sha256//" + bare, inHex, "sha256:" + inHex} {
			if got, ok := ParsePin(spelling); !ok || got != pin {
				t.Errorf("%q reads as %v", spelling, got)
			}
			if _, ok := ParsePin(spelling[:len(spelling)-4]); ok {
				t.Errorf("the start of %q passes for a pin", spelling)
			}
		}
		longer := slices.Concat(pin[:], []byte{0})
		for _, spelling := range []string{base64.StdEncoding.EncodeToString(longer), hex.EncodeToString(longer)} {
			if _, ok := ParsePin(spelling); ok {
				t.Errorf("%q is too long, yet passes for a pin", spelling)
			}
		}
	})
}
