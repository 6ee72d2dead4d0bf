//go:build linux

package packaging

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// parents puts another home at the far end of host's wg0, with the printer
// "Attic", and returns the invitation to it.
func parents(t *testing.T, n *testnet.Network, host *testnet.Host, binary string) string {
	t.Helper()
	router := n.Host("parents").Plug("attic", "192.168.50.1/24")
	host.Cable("wg0", "10.8.0.2/24", router, "10.8.0.1/24")
	router.Batch("link set wg0 multicast off")
	socket := n.Host("attic").Plug("attic", "192.168.50.9/24").Multicast("attic")
	simnet.NewDevice(socket, simnet.Quirks{}, simnet.Printer("Attic", "attic", "192.168.50.9")...)
	file := router.File("sdproxy.toml", "state_dir = 'state'\n[[share]]\nfrom = 'attic'\nto = 'wg0'\n")
	pin := router.Start(binary, "serve", "--config", file).Expect(`"pin":"([^"]+)"`)[1]
	return "sdproxy://10.8.0.1:853?pin=" + pin
}

var exampleInvitation = regexp.MustCompile(`sdproxy://[^'"]*`)

// expectJoined asks for the parents' printer on host's private interface.
func expectJoined(t *testing.T, host *testnet.Host) {
	t.Helper()
	testnet.Eventually(t, "the join shows the printer", func() bool {
		address := regexp.MustCompile(`169\.254\.255\.\d+`).FindString(host.Run("ip", "address"))
		if address == "" {
			return false
		}
		out, _ := host.Try("dig", "+short", "+time=1", "+tries=1", "-p5353", "@"+address, "_ipp._tcp.local", "PTR")
		return strings.HasPrefix(out, "Attic.")
	})
}

func TestOpenWrtJoin(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	invitation := parents(t, o.network, o.router, filepath.Join(o.root, "usr/sbin/sdproxy"))
	example := regexp.MustCompile(`(?s)#config join.*?\n\n`).FindString(o.file("etc/config/sdproxy"))
	if out := o.sh(exampleInvitation.ReplaceAllLiteralString(pageBlock(t, "join"), invitation)); out != "" {
		t.Errorf("the recipe says:\n%s", out)
	}
	o.supervise()
	o.expectOpen("lan tcp/853 udp/5353")
	testnet.Eventually(t, "lan sees the other home's printer", func() bool {
		out, _ := o.laptop.Try("dig", "+short", "+time=1", "+tries=1", "-p5353", "@192.168.1.1", "_ipp._tcp.local", "PTR")
		return strings.HasPrefix(out, `Attic\032\(parents\).`)
	})
	expectContains(t, o.file(tomlFile), "[[link.rule]]\nclients = [\"br-lan\", ") // a join closes the installed link

	// The installed file's example, alone, and with every other key.
	good := regexp.MustCompile(`(?m)^#`).ReplaceAllString(example, "") + `list to 'guest'
		option keep_names '1'
		list devices 'Attic Printer'
		list deny_devices '192.168.50.7'
		list deny_services '_printer._tcp'
		list instances 'Attic*'
		list deny_instances '*Payroll*'
		list hosts 'nas'
		`
	o.write("etc/config/sdproxy", good)
	o.init("reload")
	o.expectOpen("guest tcp/853 udp/5353", "lan tcp/853 udp/5353")
	applied := o.file(tomlFile)
	expectContains(t, applied, `name = "parents"
to = ["br-lan", "br-guest", ]
keep_names = true
devices = ["Attic Printer", ]
deny_devices = ["192.168.50.7", ]
services = ["printers", ]
deny_services = ["_printer._tcp", ]
instances = ["Attic*", ]
deny_instances = ["*Payroll*", ]
hosts = ["nas", ]`)

	for options, want := range map[string]string{
		"option invitation '" + invitation + "'":          "a join is to ''",
		"option to 'lan'":                                 "invitation",
		"option to 'lan'\noption invitation 'sdproxy://'": "invitation",
		"option to 'lan'\noption service 'printers'":      "unknown option 'service'",
	} {
		o.write("etc/config/sdproxy", good+"config join\n"+options+"\n")
		expectContains(t, o.sh("/etc/init.d/sdproxy reload"), "is not applied", want)
		if o.file(tomlFile) != applied {
			t.Errorf("%q changed something", options)
		}
	}
}
