//go:build linux

package e2e

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// tv plugs in one whose name is only in its Cast service's TXT.
func (h *sharedHome) tv(host, name, address, mac string) {
	box := h.Host(host).Plug("iot", address+"/24")
	box.Batch("link set iot address " + mac)
	cast := simnet.Service("Chromecast-"+host, "_googlecast._tcp", host, address)
	cast[2] = simnet.Record("Chromecast-" + host + `._googlecast._tcp.local. 4500 TXT "fn=` + name + `"`)
	simnet.NewDevice(box.Multicast("iot"), simnet.Quirks{}, slices.Concat(cast, simnet.Service("Speaker-"+host, "_raop._tcp", host, address))...)
}

func TestSharesByDevice(t *testing.T) {
	h := newSharedHome(t)
	testnet.Need(t, "avahi-browse")
	h.tv("tv1", "Living Room TV", "192.168.20.21", "02:00:00:00:00:21")
	h.tv("tv2", "Bedroom TV", "192.168.20.22", "02:00:00:00:00:22")
	h.tv("tv3", "Kitchen TV", "192.168.20.23", "02:00:00:00:00:23")
	h.device(simnet.Record("sensor.local. 120 A 192.168.20.9"))
	browse := func(from *testnet.Host) *testnet.Process {
		from.Desktop()
		return from.Start("avahi-browse", "--all", "--parsable", "--no-db-lookup")
	}
	lan, guest := browse(h.laptop), browse(h.guest)
	const config = `share = [
		{from = "iot", to = "lan", deny_devices = ["*Bedroom TV*", "0200.0000.0023"]},
		{from = "iot", to = "guest", devices = ["Living Room TV", "02-00-00-00-00-23", "Attic"]},
	]`
	p := startProxy(h.router, config)
	sees := func(browser *testnet.Process, names ...string) func() bool {
		return func() bool {
			return !slices.ContainsFunc(names, func(name string) bool { return !strings.Contains(browser.Output(), name) })
		}
	}
	testnet.Eventually(t, "lan sees the rest", sees(lan, "Chromecast-tv1", "Speaker-tv1", "Office"))
	testnet.Eventually(t, "guest sees two TVs", sees(guest, "Chromecast-tv1", "Speaker-tv1", "Chromecast-tv3", "Speaker-tv3"))
	testnet.Eventually(t, "a host without services resolves", func() bool { return getent(h.laptop, "sensor.local") == "192.168.20.9" })
	expectNoAnswer(t, h.laptop, sharePort, "tv2.iot.home.arpa")

	listed := h.router.Run(binary(t), "devices")
	expectContains(t, listed, `"Chromecast-tv2", "Speaker-tv2", "tv2"`, "02:00:00:00:00:22", `lan, as the share denies "*Bedroom TV*"`,
		"guest, as the share lists other devices", `note: "Attic" in devices matches no device`,
		"the share denies a MAC, and the device's is not known") // nobody has the NAS's address
	expectLacks(t, h.router.Run(binary(t), "devices", "--json", "192.168.20.21"), "Bedroom")
	expectContains(t, h.router.Run(binary(t), "__complete", "devices", "Liv"), "Living Room TV\n")

	p.Stop(syscall.SIGUSR2)
	p = startProxy(h.router, config)
	h.tv("tv4", "Study TV", "192.168.20.24", "02:00:00:00:00:24")
	testnet.Eventually(t, "the next proxy shows a newcomer", func() bool {
		h.router.Run(binary(t), "browse", "--once")
		return sees(lan, "Speaker-tv4")()
	})
	expectContains(t, p.get("/api/v1/mirrors"), "Speaker-tv1")
	expectLacks(t, lan.Output(), "tv2", "tv3", "\n-;")
	expectLacks(t, guest.Output(), "tv2", "tv4", "NAS", "\n-;")
}
