//go:build linux

package e2e

import (
	"fmt"
	"log"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	hashicorp "github.com/hashicorp/mdns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// mirrorOfIoT is a configuration that mirrors iot onto lan.
func mirrorOfIoT(selection string) string {
	return iotLink + "[[link]]\ninterface = \"lan\"\n[[link.mirror]]\nfrom = \"iot.home.arpa\"\n" + selection + "\n"
}

// getent returns the addresses that the C library finds for a name.
func getent(from *testnet.Host, name string) string {
	out, _ := from.Try("getent", "hosts", name)
	var addresses []string
	for line := range strings.Lines(out) {
		address, _, _ := strings.Cut(line, " ")
		addresses = append(addresses, address)
	}
	return strings.Join(addresses, " ")
}

func TestLibcResolvesAMirroredHost(t *testing.T) {
	h := newHome(t)
	nas := h.Host("nas").Plug("iot", "192.168.20.10/24")
	nas.Avahi("use-ipv6=no")
	h.printer.Desktop()
	h.laptop.Desktop()
	time.Sleep(4 * time.Second) // past the last announcement, so that the proxy has to ask
	startProxy(h.router, mirrorOfIoT(`hosts = ["nas"]`))

	if got := getent(h.laptop, "nas.local"); got != "192.168.20.10" {
		t.Fatalf("the first lookup of nas.local gave %q", got)
	}

	nas.Batch("address del 192.168.20.10/24 dev iot\naddress add 192.168.20.11/24 dev iot")
	testnet.Eventually(t, "only the new address is given", func() bool { return getent(h.laptop, "nas.local") == "192.168.20.11" })

	expectDig(t, h.router, "192.168.20.9", "@"+gateway, "printer.iot.home.arpa") // the proxy knows it
	if got := getent(h.laptop, "printer.local"); got != "" {
		t.Errorf("printer.local, which no pattern matches, gave %q", got)
	}
}

// rasterHeader starts a PWG or CUPS raster, in either byte order.
var rasterHeader = regexp.MustCompile(`^(RaS[23]|[23]SaR)`)

func TestCUPSPrintsThroughAMirror(t *testing.T) {
	h := newHome(t)
	h.printer.Bus()
	h.printer.Avahi("")
	printer, spool := h.printer.IPPPrinter("Office", "image/pwg-raster")
	startProxy(h.router, mirrorOfIoT(`services = ["printers"]`))
	h.laptop.File("resolv.conf", "") // it knows only multicast
	// cups-browsed 1.28 never forgets a service that it found over IPv6 with an IPv4 address.
	h.laptop.Run("sh", "-c", "echo 1 >/proc/sys/net/ipv6/conf/lan/disable_ipv6")
	h.laptop.Desktop()
	cups := h.laptop.CUPS("")
	cups.Browse()

	testnet.Eventually(t, "there is a queue", func() bool { return cups.Accepts("Office") })
	h.laptop.Run("lp", "-d", "Office", "-t", "minutes", h.laptop.File("minutes.txt", "A page across subnets\n"))
	printer.Expect("192.168.1.50 (Send-Document|Print-Job) successful-ok")
	page, err := os.ReadFile(filepath.Join(spool, "1-minutes.pwg"))
	if !rasterHeader.Match(page) {
		t.Errorf("the printer got %.20q, want a raster: %v", page, err)
	}

	h.laptop.Run("cancel", "-a")  // cups-browsed keeps a queue that has a job
	printer.Stop(syscall.SIGKILL) // Avahi says its goodbye
	testnet.Eventually(t, "the queue has gone", func() bool { return !cups.Accepts("Office") })
}

func TestSANEFindsAMirroredScanner(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "airscan-discover", "avahi-publish")
	h.printer.Bus()
	h.printer.Avahi("")
	h.printer.Start("avahi-publish", "--service", "Flatbed", "_uscan._tcp", "8080",
		"rs=eSCL", "ty=Flatbed", "uuid=6f0c1a52-7d3e-4b89-9a41-2c5e8d7b3f10").Expect("Established")
	p := startProxy(h.router, mirrorOfIoT(`services = ["scanners"]`))
	h.laptop.Desktop()
	p.awaitCopies(1)

	expectContains(t, h.laptop.Run("airscan-discover"), "Flatbed = http://192.168.20.9:8080/eSCL/, eSCL")
}

// awaitCopies waits until n services are mirrored.
func (p *proxy) awaitCopies(n int) {
	p.host.T.Helper()
	testnet.Eventually(p.host.T, "the services are mirrored", func() bool {
		return strings.Count(p.get("/api/v1/mirrors"), `._tcp.local"`) >= n
	})
}

// hashicorp/mdns asks once, from a port other than 5353, and takes at most one
// service from a packet.
func TestAOneShotClientFindsEveryDevice(t *testing.T) {
	for _, test := range []struct {
		services string
		unasked  int // the copies that exist before any question
	}{
		{"_ipp._tcp", 3},
		{"all", 0},
	} {
		t.Run(test.services, func(t *testing.T) {
			h := newHome(t)
			var want []string
			for i, name := range []string{"attic", "hall", "study"} {
				address := fmt.Sprintf("192.168.20.%d", 21+i)
				socket := h.Host(name).Plug("iot", address+"/24").Multicast("iot")
				simnet.NewDevice(socket, simnet.Quirks{}, simnet.Printer(name, name, address)...)
				want = append(want, fmt.Sprintf("%[1]s._ipp._tcp.local. %[1]s.local. %s:631", name, address))
			}
			direct := queryOnce(t, h.printer)
			if diff := cmp.Diff(want, direct); diff != "" {
				t.Fatalf("on the devices' own link (-want +got):\n%s", diff)
			}

			startProxy(h.router, mirrorOfIoT(fmt.Sprintf("services = [%q]", test.services))).awaitCopies(test.unasked)
			for _, query := range []string{"first", "second"} {
				if diff := cmp.Diff(direct, queryOnce(t, h.laptop)); diff != "" {
					t.Errorf("the %s query through the mirror (-want +got):\n%s", query, diff)
				}
			}
		})
	}
}

// queryOnce returns the printers that hashicorp/mdns finds, sorted.
func queryOnce(t *testing.T, from *testnet.Host) (found []string) {
	t.Helper()
	entries := make(chan *hashicorp.ServiceEntry, 16)
	params := &hashicorp.QueryParam{Service: "_ipp._tcp", Timeout: 3 * time.Second, Entries: entries, Logger: log.New(t.Output(), "", 0)}
	if err := from.Inside(func() error { return hashicorp.Query(params) }); err != nil {
		t.Fatal(err)
	}
	close(entries)
	for e := range entries {
		found = append(found, fmt.Sprintf("%s %s %s:%d", e.Name, e.Host, e.AddrV4, e.Port))
	}
	slices.Sort(found)
	return found
}
