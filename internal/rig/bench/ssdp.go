//go:build linux

package main

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/internal/ssdp"
)

const (
	upnpDevices = 50
	upnpMaxAge  = 20 * time.Second
	renderer    = "urn:schemas-upnp-org:device:MediaRenderer:1"
)

// sharedSSDP times searches for a network of renderers, and counts what is sent while nobody searches.
func sharedSSDP(r *rig) {
	var addresses strings.Builder
	for i := range upnpDevices {
		fmt.Fprintf(&addresses, "address add 192.168.20.%d/24 dev iot\n", 100+i)
	}
	r.devices.Batch(addresses.String())
	onSource, onTarget := r.devices.LogSSDP("iot", ssdp.Group), r.clients.LogSSDP("lan", ssdp.Group)
	proxy := server{r.router.Start("env", "STATE_DIRECTORY="+r.router.Dir, r.binary, "serve", "--share", "iot:lan=dlna"), r.scope}
	proxy.Expect(`"message":"ready"`)
	for i := range upnpDevices {
		at := fmt.Sprintf("192.168.20.%d:49152", 100+i)
		device := testnet.UPnPDevice{Name: fmt.Sprint("Speaker", i), At: at, Types: []string{renderer}, MaxAge: int(upnpMaxAge.Seconds())}
		r.keepAnnouncing(device.Run(r.devices, "iot"))
		time.Sleep(upnpMaxAge / 2 / upnpDevices)
	}
	time.Sleep(upnpMaxAge / 2)

	sent := func(log *testnet.SSDPLog) int { return len(log.Of(ssdp.Alive)) + len(log.Of(ssdp.Byebye)) }
	theirs, ours, searches := sent(onSource), sent(onTarget), len(onSource.Of(ssdp.Search))
	cpu := proxy.cpuOver(2 * upnpMaxAge)
	report("idle, the devices on their own network", "%d packets in %v", sent(onSource)-theirs, 2*upnpMaxAge)
	report("idle, the proxy on the target", "%d packets; %.0f ms of CPU", sent(onTarget)-ours, ms(cpu))
	report("idle, the proxy on the source", "%d packets", len(onSource.Of(ssdp.Search))-searches)

	searches = len(onSource.Of(ssdp.Search))
	first, _ := r.timeSearch()
	time.Sleep(2 * time.Second)
	report("a search after a quiet time", "first reply in %.2f ms; then %d packets on the source", ms(first), len(onSource.Of(ssdp.Search))-searches)

	searches = len(onSource.Of(ssdp.Search))
	var firsts, lasts []time.Duration
	for range 11 {
		first, last := r.timeSearch()
		firsts, lasts = append(firsts, first), append(lasts, last)
		time.Sleep(time.Second)
	}
	report("further searches, first reply", "%.2f ms", ms(median(firsts)))
	report(fmt.Sprint("further searches, all ", upnpDevices), "%.2f ms", ms(median(lasts)))
	report(fmt.Sprint("all ", len(firsts), " of them, on the source"), "%d packets", len(onSource.Of(ssdp.Search))-searches)
}

// keepAnnouncing sends each alive twice in each half of its max-age, as minidlna does.
func (r *rig) keepAnnouncing(device *testnet.UPnPDevice) {
	done := make(chan struct{})
	r.Cleanup(func() { close(done) })
	go func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(upnpMaxAge / 2):
				device.Announce()
				device.Announce()
			}
		}
	}()
}

func (r *rig) timeSearch() (first, last time.Duration) {
	conn, err := listenUDP(r.clients, clientAddress)
	r.check(err)
	defer conn.Close()
	search := "M-SEARCH * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\nMAN: \"ssdp:discover\"\r\nMX: 1\r\nST: " + renderer + "\r\n\r\n"
	start := time.Now()
	r.check(conn.SetReadDeadline(start.Add(time.Second)))
	_, err = conn.WriteToUDPAddrPort([]byte(search), ssdp.Group)
	r.check(err)
	senders := map[netip.AddrPort]bool{}
	for buf := make([]byte, ssdp.MaxMessage); len(senders) < upnpDevices; {
		_, from, err := conn.ReadFromUDPAddrPort(buf)
		r.check(err)
		if len(senders) == 0 {
			first = time.Since(start)
		}
		senders[from] = true
	}
	return first, time.Since(start)
}
