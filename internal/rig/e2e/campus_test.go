//go:build linux

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

func TestEachBuildingSeesItsOwnAndTheCampusPrinters(t *testing.T) {
	testnet.Need(t, "avahi-browse")
	t.Parallel()
	n := testnet.New(t)
	north := n.Host("north").Plug("backbone", "10.0.0.11/24").Plug("arts", "10.1.0.1/24").Plug("labs", "10.2.0.1/24")
	for i, place := range []string{"arts", "labs", "campus"} {
		vlan, subnet := "prn-"+place, fmt.Sprintf("10.9.%d.", i)
		north.Plug(vlan, subnet+"1/24")
		socket := n.Host(vlan).Plug(vlan, subnet+"9/24").Multicast(vlan)
		simnet.NewDevice(socket, simnet.Quirks{}, simnet.Printer(place+"-printer", vlan, subnet+"9")...)
	}
	p := startProxy(north, documented(t, "campus.md", "campus"))
	bind := n.Host("bind").Plug("backbone", "10.0.0.53/24")
	zone := bind.File("zone", zoneFile("ns", "ns A 10.0.0.53\n"+documented(t, "campus.md", "delegation")))
	bind.Bind("allow-recursion { any; };", fmt.Sprintf("zone example.net { type primary; file %q; };", zone))

	buildings := []struct {
		client            *testnet.Host
		proxy, own, other string
	}{
		{n.Host("painter").Plug("arts", "10.1.0.50/24"), "10.1.0.1", "prn-arts", "labs"},
		{n.Host("chemist").Plug("labs", "10.2.0.50/24"), "10.2.0.1", "prn-labs", "arts"},
	}
	browse := documented(t, "campus.md", "in-a-building")
	for _, b := range buildings {
		b.client.Bus()
		b.client.Avahi("")
		testnet.Eventually(t, "the client has "+b.own+" and prn-campus", func() bool {
			listed := b.client.Run("sh", "-c", browse)
			return strings.Contains(listed, b.own+".local") && strings.Contains(listed, "prn-campus.local")
		})
	}
	// The proxy has shown every printer to someone, so one that is absent is hidden.
	for _, b := range buildings {
		pushed := b.client.Run(binary(t), "browse", "_ipp._tcp", "north.example.net", "--once", "--server", b.proxy, "--pin", p.pin)
		expectContains(t, pushed, b.own, "prn-campus")
		if listed := pushed + b.client.Run("sh", "-c", browse); strings.Contains(listed, b.other+"-printer") {
			t.Errorf("the other building's printer is listed:\n%s", listed)
		}
	}

	visitor := n.Host("visitor").Plug("backbone", "10.0.0.100/24")
	visitor.File("resolv.conf", "nameserver 10.0.0.53\nsearch north.example.net\n")
	listed := strings.TrimSpace(visitor.Run("sh", "-c", documented(t, "campus.md", "elsewhere")))
	if want := "campus-printer._ipp._tcp.campus.north.example.net."; listed != want {
		t.Errorf("BIND lists %q, want %q", listed, want)
	}
	expectDig(t, visitor, "north.example.net.", "lb._dns-sd._udp.north.example.net", "PTR")
	expectDig(t, visitor, "", "prn-labs.labs.north.example.net")
	expectContains(t, visitor.Run(binary(t), "browse", "printers", "--once", "--pin", p.pin), "campus-printer", "10.9.2.9")
}
