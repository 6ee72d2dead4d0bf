//go:build linux

package e2e

import (
	"strings"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

func TestMirrorServesRealClients(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "avahi-browse", "ippfind", "ipptool")
	h.printer.Batch("address add fd00:20::9/64 dev iot")
	h.printer.Bus()
	h.printer.Avahi("")
	printer, spool := h.printer.IPPPrinter("Office", "application/pdf")
	p := startProxy(h.router, documented(t, "reference/mirror.md", "mirror"))

	h.laptop.File("resolv.conf", "") // it knows only multicast
	h.laptop.Bus()
	h.laptop.Avahi("")
	avahi := h.laptop.Start("avahi-browse", "--resolve", "--parsable", "_ipp._tcp")
	for _, family := range []string{"IPv4", "IPv6"} {
		testnet.Eventually(t, "it resolves over "+family, func() bool {
			return strings.Contains(avahi.Output(), "=;lan;"+family+";Office;Internet Printer;local;printer.local;")
		})
	}
	h.laptop.Start("avahi-browse", "--parsable", "_universal._sub._ipp._tcp").Expect(`\+;lan;IPv.;Office`)
	phone := h.Host("phone").Plug("lan", "192.168.1.51/24").Via(gateway)
	zeroconf := phone.Zeroconf(`
def changed(zeroconf, service_type, name, state_change):
    info = state_change is ServiceStateChange.Added and zeroconf.get_service_info(service_type, name)
    print(state_change.name, name, info and info.parsed_addresses())
ServiceBrowser(Zeroconf(), "_ipp._tcp.local.", handlers=[changed])
signal.pause()`)
	zeroconf.Expect(`Added Office._ipp._tcp.local. \['192.168.20.9'`)
	expectDig(t, phone, "", "@"+gateway, "_ipp._tcp.lan.home.arpa", "PTR") // the copy is not learned back
	expectContains(t, p.get("/api/v1/mirrors"), `{"interface":"lan","source":"Office._ipp._tcp.iot.home.arpa","local":"Office._ipp._tcp.local"}`)

	uri := strings.TrimSpace(h.laptop.Run("ippfind", "_ipp._tcp", "-T", "5"))
	if uri != "ipp://printer.local:631/ipp/print" {
		t.Errorf("ippfind found %q", uri)
	}
	address := strings.Fields(h.laptop.Run("avahi-resolve", "-4", "--name", "printer.local"))[1]
	expectPrinted(t, spool, func(page string) {
		h.laptop.Run("ipptool", "-t", "-f", page, strings.Replace(uri, "printer.local", address, 1), "print-job.test")
	})

	printer.Stop(syscall.SIGKILL) // Avahi says its goodbye
	avahi.Expect("-;lan;IPv.;Office")
	zeroconf.Expect("Removed Office")
}

func TestARoamingAvahiKeepsItsName(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "avahi-browse")
	avahi := h.printer.Avahi("", "Office")
	p := startProxy(h.router, documented(t, "reference/mirror.md", "mirror"))
	h.laptop.Bus()
	h.laptop.Avahi("")
	browse := h.laptop.Start("avahi-browse", "--resolve", "--parsable", "_ipp._tcp")
	browse.Expect("=;lan;.*;Office;.*;192.168.20.9;")

	h.printer.Batch("link del iot")
	h.printer.Plug("lan", "192.168.1.9/24")
	testnet.Eventually(t, "the copy has gone", func() bool { return strings.TrimSpace(p.get("/api/v1/mirrors")) == "[]" })
	expectContains(t, h.laptop.Run("avahi-browse", "--terminate", "--resolve", "--parsable", "_ipp._tcp"), ";Office;Internet Printer;local;printer.local;192.168.1.9;")
	if out := avahi.Output() + browse.Output(); strings.Contains(out, "onflict") || strings.Contains(out, `Office\032`) {
		t.Errorf("something was renamed:\n%s", out)
	}
}

func TestStoppingAMirrorSaysGoodbye(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "avahi-browse")
	h.device()
	config := documented(t, "reference/mirror.md", "mirror")
	p := startProxy(h.router, config)
	h.laptop.Bus()
	h.laptop.Avahi("use-ipv6=no")
	browse := h.laptop.Start("avahi-browse", "--parsable", "_ipp._tcp")
	browse.Expect(`\+;lan;IPv4;Office`)
	p.reload(iotLink)
	browse.Expect(`-;lan;IPv4;Office`)
	p.reload(config)
	browse.Expect(`\+;lan;IPv4;Office`)
	p.Stop(syscall.SIGTERM)
	browse.Expect(`-;lan;IPv4;Office`)
}

func TestZeroconfResolvesAHostOutsideLocalThroughAMirror(t *testing.T) {
	h := newHome(t)
	startProxy(h.router, documented(t, "reference/mirror.md", "mirror"))
	h.printer.Zeroconf(`
Zeroconf().register_service(ServiceInfo("_ipp._tcp.local.", "Box._ipp._tcp.local.", 631, server="box.lan.",
    addresses=[socket.inet_aton("192.168.20.9")], properties={"rp": "x"}))
print("registered")
signal.pause()`).Expect("registered")
	h.laptop.Zeroconf(`
info = Zeroconf().get_service_info("_ipp._tcp.local.", "Box._ipp._tcp.local.", 15000)
print(info.server, info.parsed_addresses())
signal.pause()`).Expect(`box-lan.local. \['192.168.20.9'\]`)
}
