package plan

import (
	"strings"
	"testing"
)

func TestWarningsAboutAddressSelf(t *testing.T) {
	const self = "[[share]];from='iot';address='self';"
	for file, want := range map[string]string{
		self + "to='lan'":                   "",
		self + "to='lan';services=['dial']": `a share with address = "self" shows no SSDP device, as each names its own address in all that it says; give upnp, dlna, dial, roku and sonos-upnp a share without it`,
		self + "to='lo'":                    `a share with address = "self" shows lo nothing until this machine has a routable IPv4 address there`,
		self + "to='lan';services=['web'];[[share]];from='iot';to='lan'": `one share from iot to lan has address = "self", so it holds for the others too`,
	} {
		_, p := planOf(t, file, "")
		if got := strings.Join(p.Warnings, "; "); got != want {
			t.Errorf("%s:\n got %s\nwant %s", file, got, want)
		}
	}
}
