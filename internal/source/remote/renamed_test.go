package remote

import (
	"testing"

	"github.com/sdproxy/sdproxy/wire"
)

func TestNoNameOfAnotherHomeLeadsIntoOurs(t *testing.T) {
	iot := wire.MustName("iot.home.arpa")
	z := Renamed{Domain: iot, HostDomain: iot, Under: wire.MustName("parents.example")}
	for far, want := range map[string]string{
		"tv.iot.home.arpa":  "tv.iot.home.arpa.parents.example",
		"nas.lan.home.arpa": "nas.lan.home.arpa.parents.example",
		"print.example.net": "print.example.net",
	} {
		if near, ok := z.near(wire.MustName(far)); !ok || !near.Equal(wire.MustName(want)) {
			t.Errorf("%s is %v here, want %s", far, near, want)
		}
	}
}
