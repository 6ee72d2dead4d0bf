//go:build linux

package main

import (
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	joinedServices = 100
	joinRoundTrip  = 50 * time.Millisecond
)

// A cabin is a second router, which joins the rig's through a slow tunnel.
type cabin struct {
	*rig
	host, phone *testnet.Host
	path        *slowPath
}

// joinOverASlowLink times a join up to the announcements on the network that it
// serves, and counts what it costs in the tunnel while nothing changes.
func joinOverASlowLink(r *rig) {
	if r.binary == "" {
		report("not run", "only sdproxy can join")
		return
	}
	c := r.newCabin()
	var records []wire.Record
	for i := range joinedServices {
		name := fmt.Sprint("Printer", i)
		records = append(records, simnet.Printer(name, name, fmt.Sprint("192.168.20.", 10+i))...)
		records[len(records)-3] = printerText(i, 0)
	}
	simnet.NewDevice(r.devices.Multicast("iot"), simnet.Quirks{}, records...)

	var starts []time.Duration
	var far, join *testnet.Process
	var heard *testnet.Listener
	for round := range r.rounds {
		if round > 0 {
			join.Stop(syscall.SIGTERM)
			far.Stop(syscall.SIGTERM)
		}
		far = r.router.Start("env", "STATE_DIRECTORY="+r.router.Dir, r.binary, "serve", "--share", "iot:wg0")
		far.Expect(`"message":"ready"`)
		invitation := r.router.Start("env", "STATE_DIRECTORY="+r.router.Dir, r.binary, "invite", "wg0").Expect(`(sdproxy://\S+)\n`)[1]
		heard = c.phone.Listen("lan")
		starts = append(starts, c.timeUntilListed(heard, joinedServices, func() {
			join = c.host.Start("env", "STATE_DIRECTORY="+c.host.Dir, r.binary, "join", invitation, "--as", "parents", "--to", "lan")
		}))
	}
	reportSpread(fmt.Sprintf("start to %d services listed", joinedServices), starts)
	time.Sleep(quietWindow)
	c.timeChanges(heard)
	c.countIdle()
	r.reportMemory("the join", server{join, r.scope})
	c.timeOutage(heard, join)
}

func (r *rig) newCabin() *cabin {
	const routerOnWAN, nearRouter, cabinOnWAN, nearCabin = "198.51.100.1", "198.51.100.2", "203.0.113.1", "203.0.113.2"
	c := &cabin{rig: r, host: r.network.Host("cabin"), phone: r.network.Host("phone"), path: &slowPath{delay: joinRoundTrip / 2}}
	internet := r.network.Host("internet")
	disableIPv6(c.host)
	c.host.Cable("lan", "192.168.2.1/24", c.phone, "192.168.2.50/24")
	internet.Cable("wan0", nearRouter+"/24", r.router, routerOnWAN+"/24")
	internet.Cable("wan1", nearCabin+"/24", c.host, cabinOnWAN+"/24")
	routersEnd, cabinsEnd := r.openPathEnd(internet, nearRouter, routerOnWAN), r.openPathEnd(internet, nearCabin, cabinOnWAN)
	go c.path.carry(routersEnd, cabinsEnd)
	go c.path.carry(cabinsEnd, routersEnd)

	far, near := r.router.WireGuard("wg0", "10.8.0.1/24"), c.host.WireGuard("wg0", "10.8.0.2/24")
	far.Peer(near, nearRouter, "10.8.0.2/32")
	near.Peer(far, nearCabin, "10.8.0.1/32", "192.168.20.0/24")
	return c
}

func (c *cabin) timeUntilListed(heard *testnet.Listener, services int, cause func()) time.Duration {
	began := time.Now()
	cause()
	for heard.Listed() != services {
		if time.Since(began) > patience {
			c.Fatalf("%d services are listed, not %d", heard.Listed(), services)
		}
		time.Sleep(2 * time.Millisecond)
	}
	return time.Since(began)
}

// timeChanges has new printers, each with a host of its own, come and go.
func (c *cabin) timeChanges(heard *testnet.Listener) {
	const pause = 3 * time.Second // for the second announcement (RFC 6762 §8.3)
	var arrivals, departures []time.Duration
	for i := range c.rounds {
		printer := c.newPrinter(fmt.Sprint("New", i))
		arrivals = append(arrivals, c.timeUntilListed(heard, joinedServices+1, func() { printer.Announce() }))
		time.Sleep(pause)
		departures = append(departures, c.timeUntilListed(heard, joinedServices, func() { printer.Goodbye() }))
		printer.Unplug()
	}
	reportSpread("a new service is listed", arrivals)
	reportSpread("a goodbye is passed on", departures)
}

// newPrinter lacks the PTR of its type, which its goodbye would take from the others.
func (c *cabin) newPrinter(name string) *simnet.Device {
	records := slices.DeleteFunc(simnet.Printer(name, name, "192.168.20.200"), func(r wire.Record) bool { return r.Name == dnssd.LocalTypes })
	return simnet.NewDevice(c.devices.Multicast("iot"), simnet.Quirks{}, records...)
}

// timeOutage has a printer come while the tunnel drops everything.
func (c *cabin) timeOutage(heard *testnet.Listener, join *testnet.Process) {
	const length = 30 * time.Second
	began, goodbyes := time.Now(), heard.Goodbyes()
	c.path.isCut.Store(true)
	c.newPrinter("Late").Announce()
	join.Expect("is waiting")
	report("a silent tunnel is noticed", "after %.1f s", time.Since(began).Seconds())
	time.Sleep(length - time.Since(began))
	took := c.timeUntilListed(heard, joinedServices+1, func() { c.path.isCut.Store(false) })
	report(fmt.Sprintf("caught up after %v of that", length), "in %.1f s, with %d goodbyes", took.Seconds(), heard.Goodbyes()-goodbyes)
}

func (c *cabin) countIdle() {
	// It holds one of WireGuard's handshakes, and the renewal of each SRV and address.
	const window = 2 * time.Minute
	time.Sleep(quietWindow)
	bytes, packets := c.path.bytes.Load(), c.path.packets.Load()
	time.Sleep(window)
	bytes, packets = c.path.bytes.Load()-bytes, c.path.packets.Load()-packets
	report("idle, both ways with WireGuard's share", "%.0f bytes a minute in %.0f packets", float64(bytes)/window.Minutes(), float64(packets)/window.Minutes())
}

func reportSpread(what string, times []time.Duration) {
	report(what, "median %.2f s, worst %.2f s of %d", median(times).Seconds(), slices.Max(times).Seconds(), len(times))
}
