//go:build linux

package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const (
	mediaList  = "_ssdp-dlna._tcp.iot.home.arpa"
	mediaShare = "[[share]]\nfrom = \"iot\"\nto = [\"lan\"]\nservices = [\"dlna\"]\n"
)

func startMediaServer(host *testnet.Host, name string) *testnet.Process {
	host.T.Helper()
	testnet.Need(host.T, "minidlnad")
	const settings = "network_interface=iot\nfriendly_name=%s\nport=8200\nmedia_dir=%[2]s\ndb_dir=%[2]s\nlog_dir=%[2]s\ninotify=no\n"
	return host.Start("minidlnad", "-S", "-f", host.File("minidlna.conf", fmt.Sprintf(settings, name, host.Dir)), "-P", host.Dir+"/minidlna.pid")
}

func (h *home) awaitMedia(names ...string) {
	h.Helper()
	var want []string
	for _, name := range names {
		want = append(want, name+"."+mediaList+".")
	}
	testnet.Eventually(h, fmt.Sprint("lan is shown ", names), func() bool {
		return dig(h.laptop, sharePort, mediaList, "PTR") == strings.Join(want, " ")
	})
}

func udpSockets(host *testnet.Host) string { return host.Run("ss", "-Hlun") }

func TestRealMediaDevicesAreListedInTheZone(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "gmediarender")
	films := startMediaServer(h.printer, "Films")
	mdnsOnly := strings.Replace(mediaShare, "dlna", "all", 1)
	p := startProxy(h.router, mdnsOnly)
	expectLacks(t, udpSockets(h.router), ":1900", ":1901")

	p.reload(mediaShare)
	h.awaitMedia("Films")
	h.Host("speaker").Plug("iot", "192.168.20.10/24").Start("gmediarender", "-I", "iot", "-f", "Kitchen", "--gstout-audiosink=fakesink")
	h.awaitMedia("Films", "Kitchen")
	expectDig(t, h.laptop, "0 0 8200 Films."+mediaList+".", sharePort, "Films."+mediaList, "SRV")
	expectContains(t, dig(h.laptop, sharePort, "Films."+mediaList, "TXT"), "fn=Films", "LOCATION: http://192.168.20.9:8200/rootDesc.xml")
	browsed := h.laptop.Run(binary(t), "browse", "_ssdp-dlna._tcp", "iot.home.arpa", "--once", "--server", gateway, "--pin", p.pin)
	expectContains(t, browsed, "Films", "Kitchen", "192.168.20.10")

	films.Stop(syscall.SIGTERM)
	h.awaitMedia("Kitchen")
	h.router.Batch("link set iot down")
	h.awaitMedia()
	h.router.Batch("link set iot up")
	h.awaitMedia("Kitchen")
	if got := p.metric(`sdproxy_ssdp_source_devices{link="iot"}`); got != 1 {
		t.Errorf("the metric counts %d devices, want 1", got)
	}

	p.reload(mdnsOnly)
	expectLacks(t, udpSockets(h.router), ":1900", ":1901")
}

func TestAMediaServerOnTheRouterSharesThePort(t *testing.T) {
	t.Parallel()
	for _, first := range []string{"minidlna", "sdproxy"} {
		t.Run(first+" first", func(t *testing.T) {
			h := newHome(t)
			if first == "minidlna" {
				startMediaServer(h.router, "Router")
				testnet.Eventually(t, "minidlna listens", func() bool { return strings.Contains(udpSockets(h.router), ":1900") })
			}
			startProxy(h.router, mediaShare)
			if first == "sdproxy" {
				startMediaServer(h.router, "Router")
			}
			startMediaServer(h.printer, "Films")
			h.awaitMedia("Films", "Router")
		})
	}
}
