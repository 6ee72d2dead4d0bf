//go:build linux

package main

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	meshLinks  = 50
	meshConfig = `state_dir = "."
[[link]]
interface = "vlan*"
[[share]]
from = "vlan*"
to = "vlan*"
services = ["_ipp._tcp"]
`
)

// mesh mirrors every link to every other, with 5 and then 20 printers on each.
func mesh(r *rig) {
	if r.binary == "" {
		report("not run", "only sdproxy has a mirror")
		return
	}
	var devices []*simnet.Device
	for i := range meshLinks {
		name, subnet := fmt.Sprint("vlan", i), fmt.Sprintf("10.2.%d.", i)
		r.router.Cable(name, subnet+"1/24", r.devices, subnet+"2/24")
		devices = append(devices, simnet.NewDevice(r.devices.Multicast(name), simnet.Quirks{}))
	}
	r.router.Run("sh", "-ec", "for i in vlan0 iot; do echo 0 >/proc/sys/net/ipv6/conf/$i/disable_ipv6; done")

	proxy := r.startMesh()
	proxy.awaitQuiet()
	empty, _ := proxy.memory()
	proxy.Stop(syscall.SIGKILL)
	report(fmt.Sprint(meshLinks, " links, no copies"), "%.1f MiB resident", empty/1024)

	for _, printers := range []int{5, 20} {
		for link, device := range devices {
			device.Set(meshPrinters(link, printers)...)
		}
		r.measureMesh(printers, empty)
	}
}

func meshPrinters(link, count int) (records []wire.Record) {
	for i := range count {
		name := fmt.Sprintf("Printer%d-%d", link, i)
		records = append(records, simnet.Printer(name, name, fmt.Sprintf("10.2.%d.%d", link, 10+i))...)
	}
	return records
}

func (r *rig) startMesh() server {
	p := r.router.Start(r.binary, "serve", "--config", r.router.File("mesh.toml", meshConfig))
	p.Expect("ready")
	return server{p, r.scope}
}

// measureMesh takes the KiB that are resident without any copy.
func (r *rig) measureMesh(printers int, empty float64) {
	copies := meshLinks * (meshLinks - 1) * printers
	began, proxy := time.Now(), r.startMesh()
	defer proxy.Stop(syscall.SIGKILL)
	settled := proxy.awaitQuiet()
	time.Sleep(time.Until(settled.Add(quietWindow)))
	resident, peak := proxy.memory()
	report(fmt.Sprint(copies, " copies"), "settled in %.1f s, with %.1f s CPU", settled.Sub(began).Seconds(), proxy.cpu().Seconds())
	report("  memory", "%.1f MiB resident, %.1f at the peak, %.2f KiB a copy", resident/1024, peak/1024, (resident-empty)/float64(copies))
	r.costOf(proxy, "no change", "")
	r.costOf(proxy, "a new prefix on one link", fmt.Sprintf("address add fd00:1:%d::1/64 dev vlan0", printers))
	r.costOf(proxy, "a new prefix on another interface", fmt.Sprintf("address add fd00:2:%d::1/64 dev iot", printers))
	if made := r.copiesMade(); made != copies {
		r.Fatalf("the proxy made %d copies of %d", made, copies)
	}
}

// awaitQuiet returns when the last work was done, after a pause longer than any
// between probes and announcements.
func (s server) awaitQuiet() time.Time {
	const step, busy, pause, patience = 250 * time.Millisecond, 15 * time.Millisecond, 3 * time.Second, 2 * time.Minute
	began, worked := time.Now(), time.Now()
	for time.Since(worked) < pause {
		if time.Since(began) > patience {
			s.Fatalf("the proxy has not settled in %v", patience)
		}
		before := s.cpu()
		time.Sleep(step)
		if s.cpu()-before > busy {
			worked = time.Now()
		}
	}
	return worked
}

// costOf counts all that the proxy does after a command of ip(8), which includes
// the queries that look for a stall.
func (r *rig) costOf(proxy server, what, command string) {
	const window, pause = 3 * time.Second, 20 * time.Millisecond
	before := proxy.cpu()
	r.router.Batch(command)
	var slowest time.Duration
	for began := time.Now(); time.Since(began) < window; time.Sleep(pause) {
		asked := time.Now()
		if len(r.ask(routerAddress, "vlan1.home.arpa.", dns.TypeSOA).Answer) == 0 {
			r.Fatalf("a query went unanswered")
		}
		slowest = max(slowest, time.Since(asked))
	}
	report("  "+what, "%.0f ms CPU in %v, slowest answer %.0f ms", ms(proxy.cpu()-before), window, ms(slowest))
}

func (r *rig) copiesMade() (copies int) {
	client := http.Client{Transport: &http.Transport{DialContext: r.router.Dial, DisableKeepAlives: true}}
	response, err := client.Get("http://127.0.0.1:8053/metrics")
	r.check(err)
	defer response.Body.Close()
	var metrics strings.Builder
	_, err = io.Copy(&metrics, response.Body)
	r.check(err)
	for _, line := range regexp.MustCompile(`(?m)^sdproxy_mirrored_services.*`).FindAllString(metrics.String(), -1) {
		copies += int(r.number(line, ` (\d+)$`))
	}
	return copies
}
