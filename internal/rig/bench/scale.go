//go:build linux

package main

import (
	"fmt"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

const servicesPerLink = 100

type vlan struct {
	name   string
	device *simnet.Device
	list   wire.Question
	texts  []wire.Question
}

func manyLinks(r *rig) {
	var vlans []vlan
	for i := range 100 {
		vlans = append(vlans, r.addVLAN(i))
	}
	small := r.costPerChange(vlans[:10])
	report("cost of a change, large ÷ small", "%.2f", r.costPerChange(vlans)/small)
}

func (r *rig) addVLAN(index int) vlan {
	v := vlan{name: fmt.Sprint("vlan", index)}
	subnet, list := fmt.Sprintf("10.2.%d.", index), "_ipp._tcp."+v.name+".home.arpa"
	r.router.Cable(v.name, subnet+"1/24", r.devices, subnet+"2/24")
	v.list = wire.Question{Name: wire.MustName(list), Type: dns.TypePTR}
	var records []wire.Record
	for i := range servicesPerLink {
		name := fmt.Sprint("Printer", i)
		records = append(records, simnet.Printer(name, name, fmt.Sprint(subnet, 10+i))...)
		records[len(records)-3] = printerText(i, 0)
		v.texts = append(v.texts, wire.Question{Name: wire.MustName(name + "." + list), Type: dns.TypeTXT})
	}
	v.device = simnet.NewDevice(r.devices.Multicast(v.name), simnet.Quirks{}, records...)
	return v
}

// printerText is about 300 bytes, as a real printer's is.
func printerText(printer, state int) wire.Record {
	return simnet.Record(fmt.Sprintf(`Printer%[1]d._ipp._tcp.local. 4500 TXT "txtvers=1" "qtotal=1" "rp=ipp/print" "ty=Example Laser 4000" `+
		`"pdl=application/pdf,image/urf,image/pwg-raster,image/jpeg" "URF=CP1,IS1,MT1-3-5,RS600,W8,SRGB24,V1.4" "Color=T" "Duplex=T" `+
		`"adminurl=http://printer%[1]d.local./" "UUID=564e4333-4230-3838-3737-%012[1]d" "note=Second floor" "printer-state=%[2]d"`, printer, state))
}

// costPerChange returns the proxy's CPU time, in µs, for replacing a TXT record
// that has a subscriber.
func (r *rig) costPerChange(vlans []vlan) float64 {
	const rounds, changesPerRound = 9, 1000
	var names []string
	for _, v := range vlans {
		names = append(names, v.name)
	}
	proxy, c := r.startProxy(names...), r.newCrowd("853")
	defer proxy.Stop(syscall.SIGTERM)
	for _, v := range vlans {
		v.device.Announce()
		c.join(1, 1, []wire.Question{v.list})
	}
	size := fmt.Sprintf("%d links, %d services", len(vlans), len(vlans)*servicesPerLink)
	r.reportMemory(size+", browsed", proxy)
	for _, v := range vlans {
		c.join(1, 1, v.texts)
	}
	c.settle(len(vlans) * (1 + servicesPerLink))
	if c.accepted.Load() != int64(len(vlans)*(1+servicesPerLink)) {
		r.Fatalf("the proxy took only %d subscriptions", c.accepted.Load())
	}
	r.reportMemory("  and each TXT subscribed to", proxy)

	var costs []float64
	for round := range rounds {
		before := proxy.cpu()
		for i := range changesPerRound {
			n := round*changesPerRound + i
			record := printerText(n/len(vlans)%servicesPerLink, 1+round)
			c.await(1, func() { vlans[n%len(vlans)].device.Announce(record) })
		}
		time.Sleep(1500 * time.Millisecond) // the old records go after a second (RFC 6762 §10.2)
		costs = append(costs, 1000*ms(proxy.cpu()-before)/changesPerRound)
	}
	cost := median(costs)
	report("  one change", "%.0f µs CPU", cost)
	return cost
}

func (r *rig) reportMemory(what string, proxy server) {
	time.Sleep(quietWindow)
	resident, peak := proxy.memory()
	report(what, "%.1f MiB resident, %.1f at the peak", resident/1024, peak/1024)
}
