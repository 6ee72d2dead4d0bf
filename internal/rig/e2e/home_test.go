//go:build linux

package e2e

import (
	"context"
	"net"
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
		listener, err = new(net.ListenConfig).Listen(t.Context(), "tcp4", ":"+port)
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
	h := newHome(t)
	testnet.Need(t, "nft", "ippfind", "ipptool", "avahi-browse")
	h.router.Plug("guest", guestGateway+"/24")
	guest := h.Host("guest").Plug("guest", "192.168.30.5/24").Via(guestGateway)
	nas := h.Host("nas").Plug("iot", "192.168.20.8/24").Via("192.168.20.1")
	nas.Avahi("use-ipv6=no")
	openPort(t, nas, "22")
	tv := h.Host("tv").Plug("iot", "192.168.20.7/24").Via("192.168.20.1")
	simnet.NewDevice(tv.Multicast("iot"), simnet.Quirks{}, simnet.Service("Chromecast", "_googlecast._tcp", "tv", "192.168.20.7")...)
	openPort(t, tv, "8009")
	openPort(t, h.laptop, "22")
	h.printer.Bus()
	h.printer.Avahi("")
	_, spool := h.printer.IPPPrinter("Office", "application/pdf")

	p := startProxy(h.router, documented(t, "home.md", "shares"))
	h.router.Run("nft", "-f", h.router.File("nftables.conf", documented(t, "home.md", "nftables")))
	for _, client := range []*testnet.Host{h.laptop, guest} {
		client.File("resolv.conf", "")
		client.Desktop()
	}

	var uri string
	testnet.Eventually(t, "a guest finds the printer", func() bool {
		out, err := guest.Try("ippfind", "_ipp._tcp", "-T", "2")
		uri = strings.TrimSpace(out)
		return err == nil
	})
	expectPrinted(t, spool, func(page string) { guest.Run("ipptool", "-t", "-f", page, uri, "print-job.test") })

	h.laptop.Start("avahi-browse", "--resolve", "--parsable", "--no-db-lookup", "_googlecast._tcp").Expect("Chromecast;.*;192.168.20.7;")
	const generous, brief = 10 * time.Second, time.Second / 2
	if !canConnect(h.laptop, "192.168.20.7:8009", generous) || !canConnect(h.laptop, getent(h.laptop, "nas.local")+":22", generous) {
		t.Error("lan cannot cast, or reach nas.local")
	}
	if canConnect(guest, "192.168.20.8:22", brief) || canConnect(guest, "192.168.20.7:8009", brief) || canConnect(tv, "192.168.1.50:22", brief) {
		t.Error("the firewall lets too much through")
	}
	expectContains(t, p.pushed(guest, guestGateway), "Office")
	expectDig(t, h.laptop, "192.168.20.8", "@"+gateway, sharePort, "nas.iot.home.arpa")
}
