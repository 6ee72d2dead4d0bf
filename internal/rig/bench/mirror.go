//go:build linux

package main

import (
	"fmt"
	"net/netip"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/mdns"
)

const mirrorConfig = `state_dir = "."
[[link]]
interface = "iot"
[[link]]
interface = "lan"
[[link.mirror]]
from = "iot.home.arpa"
services = ["printers"]
`

// mirrorAndReflector counts what the router sends on both links when one wants
// only a printer. The printer shares its link with gadgets, for which a hub asks
// every 5 s.
func mirrorAndReflector(r *rig) {
	const gadgets, polls, pause = 20, 6, 5 * time.Second
	if r.binary == "" {
		report("not run", "only sdproxy has a mirror")
		return
	}
	r.printer()
	for i := range gadgets {
		name := fmt.Sprint("gadget", i)
		simnet.NewDevice(r.devices.Multicast("iot"), simnet.Quirks{}, simnet.Service(name, "_hap._tcp", name, fmt.Sprint("192.168.20.", 100+i))...)
	}
	hub, phone := r.devices.Multicast("iot"), r.clients.Multicast("lan")
	measure := func(name string, start func() *testnet.Process) float64 {
		lan, iot := count(r.clients.Multicast("lan"), routerAddress), count(r.devices.Multicast("iot"), routerOnIoT)
		defer start().Stop(syscall.SIGKILL)
		for range polls {
			r.browse(hub, "_hap._tcp.local.")
			r.browse(phone, "_ipp._tcp.local.")
			time.Sleep(pause)
		}
		packets := lan.packets.Load() + iot.packets.Load()
		report(name, "%d packets (%d on lan, %d on iot), %d bytes in %v",
			packets, lan.packets.Load(), iot.packets.Load(), lan.bytes.Load()+iot.bytes.Load(), polls*pause)
		return float64(packets)
	}
	mirrored := measure("mirror", r.startMirror)
	reflected := measure("Avahi reflector", func() *testnet.Process { return r.router.Avahi("[reflector]\nenable-reflector=yes") })
	report("mirror ÷ reflector", "%.2f", mirrored/reflected)
}

func (r *rig) startMirror() *testnet.Process {
	p := r.router.Start(r.binary, "serve", "--config", r.router.File("mirror.toml", mirrorConfig))
	p.Expect("ready")
	return p
}

func (r *rig) browse(socket mdns.Socket, list string) {
	query, err := (&dns.Msg{Question: []dns.Question{{Name: list, Qtype: dns.TypePTR, Qclass: dns.ClassINET}}}).Pack()
	r.check(err)
	r.check(socket.Send(query, netip.AddrPort{}))
}
