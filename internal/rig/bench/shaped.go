//go:build linux

package main

import (
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// shapedLink times the PUSHes for a link that is as slow as Wi-Fi multicast,
// while many copies are probed for and announced on it.
func shapedLink(r *rig) {
	const copies, pause = 1000, 100 * time.Millisecond
	if r.binary == "" {
		report("not run", "only sdproxy has a mirror")
		return
	}
	// The queue is long enough to lose nothing, and the PUSHes wait in it too.
	r.router.Run("tc", "qdisc", "add", "dev", "lan", "root", "tbf", "rate", "2mbit", "burst", "4kb", "latency", "30s")
	r.startMirror()
	c := r.newCrowd("853")
	c.join(1, 1, []wire.Question{{Name: wire.MustName("_ipp._tcp.lan.home.arpa"), Type: dns.TypePTR}})
	c.settle(1)

	var records []wire.Record
	for i := range copies {
		name := fmt.Sprint("Printer", i)
		records = append(records, simnet.Printer(name, name, fmt.Sprint("192.168.20.", 10+i%240))...)
		records[len(records)-3] = printerText(i, 0)
	}
	announced, began := countAnnounced(r.clients.Multicast("lan")), time.Now()
	simnet.NewDevice(r.devices.Multicast("iot"), simnet.Quirks{}, records...).Announce()

	device := &changer{rig: r, socket: r.clients.Multicast("lan")}
	var times []time.Duration
	for announced.Load() < copies {
		if time.Since(began) > patience {
			r.Fatalf("only %d of %d copies were announced", announced.Load(), copies)
		}
		took, _ := device.timeChange(c)
		times = append(times, took)
		time.Sleep(pause)
	}
	report(fmt.Sprintf("%d copies at 2 Mbit/s", copies), "announced twice in %.1f s", time.Since(began).Seconds())
	report("announcement to PUSH meanwhile", "median %.0f ms, worst %.0f ms of %d", ms(median(times)), ms(slices.Max(times)), len(times))
}

// countAnnounced counts the services that the router has announced twice.
func countAnnounced(socket mdns.Socket) *atomic.Int64 {
	announced, router := new(atomic.Int64), netip.MustParseAddr(routerAddress)
	go func() {
		heard := map[string]int{}
		for buf := make([]byte, 9000); ; {
			packet, err := socket.Receive(buf)
			if err != nil {
				return
			}
			var m dns.Msg
			if packet.From.Addr() != router || m.Unpack(packet.Data) != nil || !m.Response {
				continue
			}
			for _, rr := range m.Answer {
				if h := rr.Header(); h.Rrtype == dns.TypeSRV && h.Ttl > 0 {
					heard[h.Name]++
					if heard[h.Name] == 2 {
						announced.Add(1)
					}
				}
			}
		}
	}()
	return announced
}
