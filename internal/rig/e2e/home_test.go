//go:build linux

package e2e

import (
	"context"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// openPort has a host accept connections on a TCP port until the test ends.
func openPort(t *testing.T, host *testnet.Host, port string) {
	t.Helper()
	var listener net.Listener
	err := host.Inside(func() (err error) {
		listener, err = new(net.ListenConfig).Listen(t.Context(), "tcp", ":"+port)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
}

func canConnect(from *testnet.Host, address string, patience time.Duration) bool {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	conn, err := from.Dial(ctx, "tcp", address)
	return err == nil && conn.Close() == nil
}

func TestTheHomePageWorksAsWritten(t *testing.T) {
	h := newGuardedHome(t)
	testnet.Need(t, "lp", "avahi-browse")
	nas := h.onIoT("nas", "8", "22")
	nas.Avahi("use-ipv6=no")
	tv := h.onIoT("tv", "7", "8009", "32000")
	cast := offered("Chromecast", "_googlecast._tcp", "tv", 8009, []string{"fn=Living Room TV"}, "192.168.20.7")
	simnet.NewDevice(tv.Multicast("iot"), simnet.Quirks{}, cast...)
	h.onIoT("payroll", "6", "631").Avahi("", "Payroll")
	openPort(t, h.laptop, "22")
	h.printer.Batch("address add fd00:20::9/64 dev iot\nroute add default via fd00:20::1")
	openPort(t, h.printer, "80")
	h.printer.Bus()
	h.printer.Avahi("")
	_, spool := h.printer.IPPPrinter("Office", "application/pdf")

	p := h.start(documented(t, "home.md", "shares"))
	for _, client := range []*testnet.Host{h.laptop, h.guest} {
		client.File("resolv.conf", "")
		client.Desktop()
	}
	h.guest.CUPS("")
	h.guest.Run("lpadmin", "-p", "office", "-E", "-v", "ipp://Office._ipp._tcp.local/")
	expectGuestPrintsAndCasts := func(printer string) {
		t.Helper()
		v4, v6 := "192.168.20."+printer, "fd00:20::"+printer
		h.awaitOpen("guest", v4+" . tcp . 631", v6+" . tcp . 631", "192.168.20.7")
		testnet.Eventually(t, "the guest finds the printer", func() bool {
			out, _ := h.guest.Try("avahi-resolve", "-4", "--name", "printer.local")
			return strings.Contains(out, v4+"\n")
		})
		jobs, _ := filepath.Glob(filepath.Join(spool, "*.pdf"))
		for _, job := range jobs {
			h.printer.Run("rm", job)
		}
		expectPrinted(t, spool, func(page string) { h.guest.Run("lp", "-d", "office", page) })
		expectReached(t, h.guest, v4+":631", "["+v6+"]:631", "192.168.20.7:8009", "192.168.20.7:32000")
		expectUnreached(t, h.guest, v4+":80", "["+v6+"]:80", "192.168.20.6:631", "[fd00:20::6]:631", "192.168.20.8:22")
	}
	expectGuestPrintsAndCasts("9")
	testnet.Eventually(t, "the job is done", func() bool { return h.guest.Run("lpstat", "-o") == "" })
	h.printer.Batch("address del 192.168.20.9/24 dev iot\naddress del fd00:20::9/64 dev iot\n" +
		"address add 192.168.20.19/24 dev iot\naddress add fd00:20::19/64 dev iot")
	h.printer.Via("192.168.20.1").Via("fd00:20::1")
	expectGuestPrintsAndCasts("19")

	h.laptop.Start("avahi-browse", "--resolve", "--parsable", "--no-db-lookup", "_googlecast._tcp").Expect("Chromecast;.*;192.168.20.7;")
	expectReached(t, h.laptop, "192.168.20.7:8009", "192.168.20.6:631", "[fd00:20::6]:631", getent(h.laptop, "nas.local")+":22")
	expectUnreached(t, tv, "192.168.1.50:22", "192.168.20.1:853")
	expectContains(t, p.pushed(h.guest, guestGateway), "Office")
	expectDig(t, h.laptop, "192.168.20.8", "@"+gateway, sharePort, "nas.iot.home.arpa")
}
