//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// A trip has a laptop in a café, with a WireGuard tunnel to a home that shares iot with it.
type trip struct {
	*testing.T
	*testnet.Network
	laptop     *testnet.Host
	invitation string
}

func newTrip(t *testing.T) *trip {
	t.Helper()
	return newTripSharing(t, "iot:wg0")
}

func newTripSharing(t *testing.T, share string) *trip {
	t.Helper()
	t.Parallel()
	n := testnet.New(t)
	router := n.Host("router").Plug("iot", "192.168.20.1/24").Routes()
	laptop := n.Host("laptop").Plug("cafe", "172.16.0.50/24")
	router.Cable("wan", "198.51.100.1/24", laptop, "198.51.100.2/24")
	near, far := router.WireGuard("wg0", "10.8.0.1/24"), laptop.WireGuard("wg0", "10.8.0.2/24")
	near.Peer(far, "198.51.100.2", "10.8.0.2/32")
	far.Peer(near, "198.51.100.1", "0.0.0.0/0")
	for _, host := range []*testnet.Host{router, laptop} {
		host.Run("mount", "-t", "tmpfs", "tmpfs", "/var/lib")
	}
	laptop.File("resolv.conf", "") // it knows only multicast
	p := awaitProxy(&proxy{host: router, Process: router.Start(binary(t), "serve", "--share", share)})
	return &trip{t, n, laptop, "sdproxy://10.8.0.1:853?pin=" + p.pin}
}

func (tr *trip) atHome(name, address string) *testnet.Host {
	return tr.Host(name).Plug("iot", address+"/24").Via("192.168.20.1")
}

func (tr *trip) addOffice() {
	simnet.NewDevice(tr.atHome("printer", "192.168.20.9").Multicast("iot"), simnet.Quirks{}, simnet.Printer("Office", "printer", "192.168.20.9")...)
}

func (tr *trip) join(args ...string) *testnet.Process {
	return tr.laptop.Start(binary(tr), append([]string{"join", tr.invitation}, args...)...)
}

func (tr *trip) privateInterfaces() []string {
	return regexp.MustCompile(`(?m)^sdp-\S+`).FindAllString(tr.laptop.Run("ip", "-brief", "link"), -1)
}

func (tr *trip) expectPrivateInterfaces(want ...string) {
	tr.Helper()
	testnet.Eventually(tr, fmt.Sprint("the private interfaces are ", want), func() bool { return slices.Equal(tr.privateInterfaces(), want) })
}

func (tr *trip) awaitHost(name, address string) {
	tr.Helper()
	testnet.Eventually(tr, name+" is "+address, func() bool { return getent(tr.laptop, name) == address })
}

func browsePrinters(from *testnet.Host) *testnet.Process {
	from.T.Helper()
	testnet.Need(from.T, "avahi-browse")
	return from.Start("avahi-browse", "--resolve", "--parsable", "--no-db-lookup", "_ipp._tcp")
}

const followPrinters = `
def changed(zeroconf, service_type, name, state_change):
    info = state_change is ServiceStateChange.Added and zeroconf.get_service_info(service_type, name, 20000)
    print(state_change.name, name, info and info.parsed_addresses())
ServiceBrowser(Zeroconf(), "_ipp._tcp.local.", handlers=[changed])
signal.pause()`

func TestALaptopsProgramsFollowItsHome(t *testing.T) {
	tr := newTrip(t)
	tr.addOffice()
	nas := tr.atHome("nas", "192.168.20.10")
	nas.Avahi("use-ipv6=no") // it has no service
	tr.laptop.Desktop()
	avahi := browsePrinters(tr.laptop)
	join := tr.join("--as", "home")

	avahi.Expect(`=;sdp-home;IPv4;Office;_ipp._tcp;local;printer.local;192.168.20.9;631;`)
	python := tr.laptop.Zeroconf(followPrinters)
	python.Expect(`Added Office._ipp._tcp.local. \['192.168.20.9'\]`)
	tr.awaitHost("printer.local", "192.168.20.9")
	tr.awaitHost("nas.local", "192.168.20.10")
	expectLacks(t, tr.laptop.Run("ss", "--listening", "--numeric", "--tcp", "--udp"), ":53 ", ":853 ", ":8766 ", ":8053 ")

	nas.Batch("address del 192.168.20.10/24 dev iot\naddress add 192.168.20.11/24 dev iot")
	study := tr.atHome("study", "192.168.20.12").Avahi("use-ipv6=no", "Study")
	avahi.Expect(`=;sdp-home;IPv4;Study;`)
	python.Expect(`Added Study._ipp._tcp.local. \['192.168.20.12'\]`)
	tr.awaitHost("nas.local", "192.168.20.11")
	study.Stop(syscall.SIGTERM)
	avahi.Expect(`-;sdp-home;IPv4;Study;`)
	python.Expect(`Removed Study`)
	if listed := regexp.MustCompile(`(?m)^\+.*;Office;`).FindAllString(avahi.Output(), -1); len(listed) != 1 {
		t.Errorf("Avahi listed %q, want the printer once", listed)
	}

	if code := join.Stop(syscall.SIGTERM); code != 0 {
		t.Errorf("the exit code is %d", code)
	}
	avahi.Expect(`-;[^;]*;IPv4;Office;`)
	python.Expect(`Removed Office`)
	tr.expectPrivateInterfaces()
	expectLacks(t, join.Output(), `"level":"warn"`, `"level":"error"`)
}

func TestALaptopPrintsAtHome(t *testing.T) {
	tr := newTrip(t)
	office := tr.atHome("printer", "192.168.20.9")
	office.Bus()
	office.Avahi("")
	printer, spool := office.IPPPrinter("Office", "image/pwg-raster")
	tr.laptop.Desktop()
	cups := tr.laptop.CUPS("")
	cups.Browse()
	join := tr.join()

	testnet.Eventually(t, "there is a queue", func() bool { return cups.Accepts("Office") })
	tr.laptop.Run("lp", "-d", "Office", "-t", "minutes", tr.laptop.File("minutes.txt", "A page from the café\n"))
	printer.Expect("10.8.0.2 (Send-Document|Print-Job) successful-ok")
	page, err := os.ReadFile(filepath.Join(spool, "1-minutes.pwg"))
	if !rasterHeader.Match(page) {
		t.Errorf("the printer got %.20q, want a raster: %v", page, err)
	}

	tr.laptop.Run("cancel", "-a") // cups-browsed keeps a queue that has a job
	join.Stop(syscall.SIGTERM)
	testnet.Eventually(t, "the queue has gone", func() bool { return !cups.Accepts("Office") })
}

func TestALaptopsNeighbourSeesNothing(t *testing.T) {
	tr := newTrip(t)
	testnet.Need(t, "dig", "tcpdump")
	tr.addOffice()
	neighbour := tr.Host("neighbour").Plug("cafe", "172.16.0.66/24").Via("172.16.0.50")
	heard := neighbour.Start("tcpdump", "-lnA", "--immediate-mode", "-i", "cafe", "udp")
	heard.Expect("listening on")
	neighbour.Desktop()
	browsePrinters(neighbour)
	tr.laptop.Desktop()
	tr.join("--as", "home")
	browsePrinters(tr.laptop).Expect(`=;sdp-home;IPv4;Office;`)

	own := regexp.MustCompile(`169\.254\.\d+\.\d+`).FindString(tr.laptop.Run("ip", "address", "show", "sdp-home"))
	for _, server := range []string{"224.0.0.251", "172.16.0.50", own} {
		out, _ := neighbour.Try("dig", "+time=1", "+tries=1", "-p5353", "@"+server, "_ipp._tcp.local", "PTR")
		expectLacks(t, out, "Office")
	}
	heard.Expect(own + `\.5353`) // the last question, so the capture works
	expectLacks(t, heard.Output(), "Office", "printer")
}

func TestAJoinsInterfaceGoesAndComesBack(t *testing.T) {
	tr := newTrip(t)
	tr.addOffice()
	tr.laptop.Desktop()
	avahi := browsePrinters(tr.laptop)
	const came, went = `=;sdp-home;IPv4;Office;`, `-;[^;]*;IPv4;Office;`
	join := tr.join("--as", "home")
	avahi.Expect(came)

	join.Stop(syscall.SIGKILL)
	tr.expectPrivateInterfaces()
	avahi.Expect(went)
	join = tr.join("--as", "home")
	avahi.Expect(came)

	for _, damage := range []string{"address flush dev sdp-home", "link del sdp-home"} {
		tr.laptop.Batch(damage)
		avahi.Expect(went)
		avahi.Expect(came)
	}

	tr.join("--as", "home").Expect("give this one another with --as")
	tr.laptop.Start("setpriv", "--bounding-set=-net_admin", binary(t), "join", tr.invitation).Expect("CAP_NET_ADMIN.*--to")
	tr.expectPrivateInterfaces("sdp-home")
	join.Stop(syscall.SIGTERM)
	tr.expectPrivateInterfaces()
}

func TestJoinsInAFileFollowItsReloads(t *testing.T) {
	tr := newTrip(t)
	tr.addOffice()
	tr.laptop.Desktop()
	avahi := browsePrinters(tr.laptop)
	const everyLink = "[[link]]\ninterface = '*'\n"
	join := func(name string) string {
		return fmt.Sprintf("[[join]]\ninvitation = %q\nname = %q\n", tr.invitation, name)
	}
	p := startProxy(tr.laptop, everyLink+join("one"))
	avahi.Expect(`=;sdp-one;IPv4;Office;`)
	p.reload(everyLink + join("one") + join("two"))
	avahi.Expect(`=;sdp-two;IPv4;Office;`)
	expectLacks(t, p.Output(), "sdp-one.home.arpa", "sdp-two.home.arpa", "no interface sdp-")

	p.reload(everyLink + join("two"))
	tr.expectPrivateInterfaces("sdp-two")

	// A refused file leaves no interface behind.
	tr.laptop.Dnsmasq("port=5300")
	writeConfig(tr.laptop, "listen.tls = [':5300']\n"+everyLink+join("three"))
	p.Signal(syscall.SIGHUP)
	p.Expect("in use.*reload failed")
	tr.expectPrivateInterfaces("sdp-two")
	if strings.Contains(avahi.Output(), "-;sdp-two") {
		t.Errorf("a reload disturbed the join that stayed:\n%s", avahi.Output())
	}
}

// Its interface goes with it, so there is nothing for a next start to take over.
func TestALaptopsJoinSaysGoodbyeOnSIGUSR2(t *testing.T) {
	tr := newTrip(t)
	tr.addOffice()
	tr.laptop.Desktop()
	avahi := browsePrinters(tr.laptop)
	join := tr.join("--as", "home")
	avahi.Expect(`=;sdp-home;IPv4;Office;`)
	testnet.Need(t, "tcpdump")
	capture := tr.laptop.Start("tcpdump", "-lnvvv", "--immediate-mode", "-i", "sdp-home", "udp port 5353")
	capture.Expect("listening on")

	if code := join.Stop(syscall.SIGUSR2); code != 0 {
		t.Errorf("the exit code is %d", code)
	}
	if log := join.Output(); strings.Contains(log, "takes over") {
		t.Errorf("the log promises a handover:\n%s", log)
	}
	capture.Expect(`\[0s\] PTR Office\.`)
	tr.expectPrivateInterfaces()
}
