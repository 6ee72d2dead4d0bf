package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestDevicePatternsAreReadEverywhere(t *testing.T) {
	const keys = "devices = [' Apple\u00a0TV ❤\ufe0f', '02-00-00-0A-00-07']\ndeny_devices = ['10.0.0.3/29']\n"
	const want = "[Apple\u00a0TV ❤\ufe0f 02:00:00:0a:00:07] [10.0.0.0/29]"
	c, err := Parse("f", []byte(link+"[[link.rule]]\n"+keys+"[[remote]]\ndomain = 'r.example'\n[[remote.rule]]\n"+keys+
		"[[printer]]\ndomain = 'p.example'\nuri = 'ipp://192.0.2.9/'\n[[printer.rule]]\n"+keys+
		"[[service]]\ndomain = 's.example'\nname = 'W'\ntype = '_http._tcp'\nhost = 'w.example'\nport = 80\n[[service.rule]]\n"+keys+
		"[[share]]\nfrom = 'a'\nto = 'b'\n"+keys))
	if err != nil {
		t.Fatal(err)
	}
	share := Rule{Devices: c.Shares[0].Devices, DenyDevices: c.Shares[0].DenyDevices}
	for i, r := range []Rule{c.Links[0].Rules[0], c.Remotes[0].Rules[0], c.Printers[0].Rules[0], c.Services[0].Rules[0], share} {
		if got := fmt.Sprint(r.Devices, r.DenyDevices); got != want {
			t.Errorf("table %d: got %q", i, got)
		}
	}
}

func TestADevicePatternThatCannotMatchIsRefused(t *testing.T) {
	for pattern, want := range map[string]string{
		``:                        "is empty",
		`\u200b`:                  "zero-width space (U+200B) in it, so type it again",
		`02:00:00:00:07`:          "is not a MAC; write six pairs",
		`02:00:00:00:00:07\u200e`: "invisible character (U+200E)",
		`\ufeff10.0.0.7`:          "zero-width space (U+FEFF)",
		`10.0.0.0/33`:             "is not an address or a subnet",
		`10.0.0.7, 10.0.0.8`:      "is a list; write each",
		`TV\nNAS`:                 "invisible character (U+000A)",
	} {
		_, err := Parse("f", []byte("[[share]]\nfrom = 'a'\nto = 'b'\ndeny_devices = [\""+pattern+`"]`))
		if err == nil || !strings.HasPrefix(err.Error(), "f:4: share.deny_devices: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", pattern, err)
		}
	}
}
