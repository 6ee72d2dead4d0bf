//go:build linux

package main

import (
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	routerOnGuest = "10.0.9.1"
	sharesDNSPort = "8766"
	homePrinters  = 5
)

// openWrtLimits are those of packaging/openwrt/files/toml.sh.
const openWrtLimits = `[limits]
sessions = 256
sessions_per_address = 64
handshakes = 16
subscriptions = 1024
subscriptions_total = 4096
backlog_bytes = 131072
queries = 2048
questions = 1024
questions_per_address = 512
records = 5000
bytes = 1048576
records_per_name = 1000
bytes_per_name = 131072
`

// A home is a rig whose links are switches, so that a neighbour can join them
// as a host of its own. Its router shares iot.
type home struct {
	*rig
	proxy server
}

// newHome returns once the printers' copies have been announced on lan.
func newHome(s *scope, o options, hasGuests bool) *home {
	h := &home{rig: &rig{scope: s, options: o, network: testnet.New(s)}}
	h.router = h.host("router").Plug("iot", routerOnIoT+"/24").Plug("lan", routerAddress+"/24")
	h.devices = h.host("printers").Plug("iot", deviceAddress+"/24")
	h.clients = h.host("quiet").Plug("lan", clientAddress+"/24")
	h.startDevices()

	args := []string{"serve", "--config", h.writeConfig(""), "--share", "iot:lan"}
	if hasGuests {
		h.router.Plug("guest", routerOnGuest+"/24")
		args = append(args, "--share", "iot:guest")
	}
	h.proxy = server{h.router.Start(h.binary, args...), s}
	h.proxy.Expect(`"message":"ready"`)
	testnet.Eventually(h, "lan lists the printers", func() bool { return h.browseOneShot(0) == nil })
	time.Sleep(2 * time.Second) // RFC 6762 §8.3
	return h
}

func (h *home) host(name string) *testnet.Host {
	host := h.network.Host(name)
	disableIPv6(host)
	return host
}

func (h *home) writeConfig(more string) (path string) {
	return h.router.File("home.toml", "state_dir = \".\"\n"+openWrtLimits+more)
}

// startDevices announces nothing, so that each host is new to the proxy when
// its sample asks for it.
func (h *home) startDevices() {
	var records []wire.Record
	for i := range homePrinters {
		name := fmt.Sprint("Printer", i)
		records = append(records, simnet.Printer(name, name, fmt.Sprint("192.168.20.", 10+i))...)
		records[len(records)-3] = printerText(i, 0)
	}
	for i := range h.samples {
		records = append(records, simnet.Records(
			fmt.Sprintf("nas%d.local. 120 A %s", i, deviceAddress),
			fmt.Sprintf("camera%d.local. 120 A %s", i, deviceAddress),
		)...)
	}
	simnet.NewDevice(h.devices.Multicast("iot"), simnet.Quirks{}, records...)
}

var mdnsGroup = netip.MustParseAddrPort("224.0.0.251:5353")

// listenUDP opens a socket on any port. Its address also picks the interface
// for multicast.
func listenUDP(host *testnet.Host, address string) (conn *net.UDPConn, err error) {
	err = host.Inside(func() error {
		conn, err = net.ListenUDP("udp4", &net.UDPAddr{IP: net.ParseIP(address)})
		return err
	})
	return conn, err
}
