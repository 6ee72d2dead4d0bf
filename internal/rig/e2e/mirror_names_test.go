//go:build linux

package e2e

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const (
	mirrorOntoLAN  = iotLink + "[[link]]\ninterface = \"lan\"\n[[link.mirror]]\nfrom = \"iot.home.arpa\"\n"
	printersOneWay = mirrorOntoLAN + "services = [\"printers\"]\n"
	printersTwoWay = iotLink + "[[link.mirror]]\nfrom = \"lan.home.arpa\"\nservices = [\"printers\"]\n" +
		"[[link]]\ninterface = \"lan\"\n[[link.mirror]]\nfrom = \"iot.home.arpa\"\nservices = [\"printers\"]\n"
	// longerThanARename covers a lost probe, the wait for a rival, and the next trial of the name.
	longerThanARename = 14 * time.Second
)

// listPrinters prints each printer that comes, with its host and addresses, and each that goes.
func listPrinters(host *testnet.Host) *testnet.Process {
	host.T.Helper()
	p := host.Zeroconf(`
def changed(zeroconf, service_type, name, state_change):
    info = state_change is ServiceStateChange.Added and zeroconf.get_service_info(service_type, name)
    print(state_change.name, name, *([info.server, info.parsed_addresses()] if info else []))
ServiceBrowser(Zeroconf(), "_ipp._tcp.local.", handlers=[changed])
print("browsing")
signal.pause()`)
	testnet.Eventually(host.T, "it browses", func() bool { return strings.Contains(p.Output(), "browsing") })
	return p
}

// expectOnlyEverListed checks every name that [listPrinters] has shown, and that none has gone.
func expectOnlyEverListed(t *testing.T, browser *testnet.Process, want ...string) {
	t.Helper()
	var got []string
	for _, match := range regexp.MustCompile(`Added (.*?)\._ipp`).FindAllStringSubmatch(browser.Output(), -1) {
		got = append(got, match[1])
	}
	slices.Sort(got)
	got = slices.Compact(got) // it reports a service again for a subtype's PTR
	if !slices.Equal(got, want) || strings.Contains(browser.Output(), "Removed") {
		t.Errorf("listed %q, want %q throughout:\n%s", got, want, browser.Output())
	}
}

func TestAnInstanceThatIsItsOwnHostKeepsItsName(t *testing.T) {
	h := newHome(t)
	h.printer.Zeroconf(`
Zeroconf().register_service(ServiceInfo("_ipp._tcp.local.", "Bridge._ipp._tcp.local.", port=631, addresses=[socket.inet_aton("192.168.20.9")]))
print("registered")
signal.pause()`).Expect("registered")
	p := startProxy(h.router, printersOneWay)
	browser := listPrinters(h.laptop)
	browser.Expect(`Added Bridge._ipp._tcp.local. Bridge._ipp._tcp.local. \['192.168.20.9'\]`)
	expectOnlyEverListed(t, browser, "Bridge")
	expectContains(t, p.get("/api/v1/mirrors"), `"local":"Bridge._ipp._tcp.local"`)
}

func TestACopyCarriesItsSharesSuffix(t *testing.T) {
	h := newHome(t)
	h.device()
	startProxy(h.router, documented(t, "reference/access.md", "suffix"))
	listPrinters(h.laptop).Expect(`Added Office \(shed\)._ipp._tcp.local. printer-shed.local. \['192.168.20.9'\]`)
}

func TestADeviceOnBothLinksIsListedOnce(t *testing.T) {
	for _, first := range []string{"device", "proxy"} {
		t.Run(first+" first", func(t *testing.T) {
			h := newHome(t)
			h.printer.Plug("lan", "192.168.1.9/24")
			browser := listPrinters(h.laptop)
			if first == "proxy" {
				startProxy(h.router, printersOneWay)
			}
			avahi := h.printer.Avahi("", "Office")
			if first == "device" {
				startProxy(h.router, printersOneWay)
			}
			browser.Expect("Added Office")
			time.Sleep(longerThanARename)
			expectOnlyEverListed(t, browser, "Office")
			expectDig(t, h.laptop, "Office."+list+".", list, "PTR")
			if strings.Contains(avahi.Output(), "onflict") {
				t.Error("the device was made to rename itself")
			}
		})
	}
}

func TestNoNameGrowsBesideAReflector(t *testing.T) {
	for _, test := range []struct {
		name, config   string
		reflectorFirst bool
	}{
		{"one way, reflector first", printersOneWay, true},
		{"two ways, reflector first", printersTwoWay, true},
		{"two ways, proxy first", printersTwoWay, false},
	} {
		t.Run(test.name, func(t *testing.T) {
			h := newHome(t)
			old := h.Host("old").Plug("iot", "192.168.20.2/24").Plug("lan", "192.168.1.2/24")
			const reflect = "use-ipv6=no\n[reflector]\nenable-reflector=yes"
			device := h.printer.Avahi("use-ipv6=no", "Laser")
			if test.reflectorFirst {
				old.Avahi(reflect)
			}
			p := startProxy(h.router, test.config)
			onLAN, onIoT := listPrinters(h.laptop), listPrinters(h.Host("hub").Plug("iot", "192.168.20.50/24"))
			inDNS := []*testnet.Process{p.browse(h.laptop, "iot.home.arpa"), p.browse(h.laptop, "lan.home.arpa")}
			onLAN.Expect("Added Laser")
			if !test.reflectorFirst {
				old.Avahi(reflect)
				listPrinters(h.Host("phone").Plug("lan", "192.168.1.51/24")) // gives it something to reflect
			}
			time.Sleep(longerThanARename)

			expectOnlyEverListed(t, onLAN, "Laser")
			expectOnlyEverListed(t, onIoT, "Laser")
			if out := inDNS[0].Output() + inDNS[1].Output(); regexp.MustCompile(`Laser (\(|#)|printer-`).MatchString(out) {
				t.Errorf("a name has grown in DNS:\n%s", out)
			}
			expectDig(t, h.laptop, "Laser."+list+".", list, "PTR")
			if strings.Contains(device.Output(), "onflict") {
				t.Error("the device was made to rename itself")
			}

			const address = `192\.168\.(1|20)\.2`
			p.Expect(`"reflector":"` + address + `"`)
			var caught []netip.Addr
			for _, l := range decode[[]status.LinkJSON](t, p.get("/api/v1/links")) {
				caught = append(caught, l.Reflectors...)
			}
			if len(caught) == 0 {
				t.Error("the API names no reflector")
			}
			report, _ := h.router.Try(binary(t), "doctor", "--config", p.file)
			for _, reflector := range caught {
				if !regexp.MustCompile("^" + address + "$").MatchString(reflector.String()) {
					t.Errorf("%v is no reflector", reflector)
				}
				expectContains(t, report, reflector.String()+" on ", "switch it off")
			}
		})
	}
}

func TestACopyTakesItsNameBackWhenTheRivalLeaves(t *testing.T) {
	h := newHome(t)
	h.Host("mac").Plug("iot", "192.168.20.7/24").Avahi("", "Mac")
	rival := h.Host("rival").Plug("lan", "192.168.1.9/24").Zeroconf(`
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
zeroconf = Zeroconf()
zeroconf.register_service(ServiceInfo("_ipp._tcp.local.", "Mac._ipp._tcp.local.", port=8631, server="mac.local.", addresses=[socket.inet_aton("192.168.1.9")]))
print("registered")
signal.sigwait([signal.SIGTERM])
zeroconf.close()`)
	rival.Expect("registered")
	startProxy(h.router, printersOneWay)
	browser := listPrinters(h.laptop)
	browser.Expect(`Added Mac \(iot\)._ipp._tcp.local. mac-iot.local. \['192.168.20.7'`)

	rival.Stop(syscall.SIGTERM)
	left := time.Now()
	browser.Expect(`Added Mac._ipp._tcp.local. mac.local. \['192.168.20.7'`)
	if took := time.Since(left); took > 15*time.Second {
		t.Errorf("the name came back after %v", took)
	}
	testnet.Eventually(t, "the alias has gone", func() bool { return strings.Contains(browser.Output(), "Removed Mac (iot)") })
}
