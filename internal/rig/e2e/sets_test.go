//go:build linux

package e2e

import (
	"slices"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/wire"
)

func TestTheSetAllInRules(t *testing.T) {
	h := newHome(t)
	h.device()
	p := startProxy(h.router, iotLink+"[[link.rule]]\nservices = [\"all\"]\n")
	expectContains(t, h.laptop.Run(binary(t), "browse", "all", "iot.home.arpa", "--once", "--pin", p.pin), "Office")
	for _, test := range []struct{ rule, want string }{
		{`deny_services = ["all"]`, ""},
		{`services = ["web", "all"]`, "Office." + list + "."},
		{"services = [\"all\"]\ndeny_services = [\"printers\"]", ""},
		{"services = [\"printers\"]\ndeny_services = [\"all\"]", ""},
	} {
		p.reload(iotLink + "[[link.rule]]\n" + test.rule)
		if got := dig(h.laptop, list, "PTR"); got != test.want {
			t.Errorf("with %s: got %q, want %q", test.rule, got, test.want)
		}
	}
}

func TestEverySetCrossesAMirror(t *testing.T) {
	const sleepProxy = "_sleep-proxy._udp"
	sets := slices.DeleteFunc(dnssd.SetNames(), func(name string) bool {
		types, _ := dnssd.Expand(name)
		return name == "all" || dnssd.IsSSDP(types[0])
	})
	var types []string
	for _, set := range sets {
		expanded, _ := dnssd.Expand(set)
		types = append(types, expanded...)
	}
	for name, services := range map[string][]string{"named": sets, "all": {"all"}} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			var records []wire.Record
			for _, serviceType := range append([]string{sleepProxy}, types...) {
				records = append(records, simnet.Service("Den", serviceType, "den", "192.168.20.9")...)
			}
			h.device(records...)
			startProxy(h.router, mirrorOntoLAN+`services = ["`+strings.Join(services, `", "`)+`"]`)
			browser := h.laptop.Zeroconf(`
def changed(zeroconf, service_type, name, state_change):
    print(state_change.name, name)
ServiceBrowser(Zeroconf(), [t + ".local." for t in "` + sleepProxy + " " + strings.Join(types, " ") + `".split()], handlers=[changed])
signal.pause()`)
			for _, serviceType := range types {
				testnet.Eventually(t, serviceType+" is listed", func() bool { return strings.Contains(browser.Output(), "Added Den."+serviceType) })
			}
			if strings.Contains(browser.Output(), sleepProxy) {
				t.Errorf("%s has crossed", sleepProxy)
			}
		})
	}
}
