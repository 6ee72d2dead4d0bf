//go:build linux

package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/system/nftset"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	servicesPerHost, firewallTargets = 20, 10
	firewallConfig                   = `state_dir = "."
[listen]
status = "127.0.0.1:8053"
[firewall]
table = "inet home"
[[share]]
from = "things"
to = ["%s"]
services = ["all"]
open = "ports"
`
)

// followingFirewall compares a firewall of 100,000 elements with one of 1,000.
func followingFirewall(r *rig) {
	const small, large = 100, 10000
	if r.binary == "" {
		report("not run", "only sdproxy opens a firewall")
		return
	}
	r.router.Cable("things", "10.4.0.1/16", r.devices, "10.4.0.2/16")
	var addresses strings.Builder
	for host := range large / servicesPerHost {
		fmt.Fprintf(&addresses, "address add %s/16 dev things\n", thingAddress(host))
	}
	r.devices.Batch(addresses.String())
	targets := []string{"lan"}
	for i := 1; i < firewallTargets; i++ {
		targets = append(targets, fmt.Sprint("target", i))
		r.router.Cable(targets[i], fmt.Sprintf("10.5.%d.1/24", i), r.clients, fmt.Sprintf("10.5.%d.2/24", i))
	}
	for _, target := range targets { // as for tunnels, or 100,000 mirrored copies would be measured
		r.router.Run("ip", "link", "set", target, "multicast", "off")
	}
	config := r.router.File("firewall.toml", fmt.Sprintf(firewallConfig, strings.Join(targets, `", "`)))
	smallLatency, smallCPU := r.costOfOpening(config, small)
	latency, cpu := r.costOfOpening(config, large)
	report("cost of a change, large ÷ small", "latency %.2f, CPU %.2f", ms(latency)/ms(smallLatency), ms(cpu)/ms(smallCPU))
}

func thingAddress(host int) string { return fmt.Sprintf("10.4.%d.%d", 1+host/250, 1+host%250) }

func thingName(service int) string { return fmt.Sprintf("Thing%d._kind%d._tcp", service, service%10) }

// thingSRV gives each service of a host its own port, and another in each round.
func thingSRV(service, round int) wire.Record {
	port := 1000 + round*servicesPerHost + service%servicesPerHost
	return simnet.Record(fmt.Sprintf("%s.local. 4500 SRV 0 0 %d host%d.local.", thingName(service), port, service/servicesPerHost))
}

func thingRecords(host int) []wire.Record {
	records := simnet.Records(fmt.Sprintf("host%d.local. 4500 A %s", host, thingAddress(host)))
	for service := host * servicesPerHost; service < (host+1)*servicesPerHost; service++ {
		name := thingName(service) + ".local."
		_, list, _ := strings.Cut(name, ".")
		records = append(records, thingSRV(service, 0))
		records = append(records, simnet.Records(list+" 4500 PTR "+name, name+` 4500 TXT "a=b"`, "_services._dns-sd._udp.local. 4500 PTR "+list)...)
	}
	return records
}

// costOfOpening measures a service's move to another port.
func (r *rig) costOfOpening(config string, services int) (latency, cpu time.Duration) {
	const rounds, changesPerRound = 5, 100
	r.loadSets()
	proxy := server{r.router.Start(r.binary, "serve", "--config", config), r.scope}
	defer proxy.Stop(syscall.SIGTERM)
	proxy.Expect("ready")
	device := simnet.NewDevice(r.devices.Multicast("things"), simnet.Quirks{})
	defer device.Unplug()
	for host := range services / servicesPerHost {
		device.Announce(thingRecords(host)...)
		time.Sleep(5 * time.Millisecond)
	}
	elements := services * firewallTargets
	r.awaitElements(elements)
	r.reportMemory(fmt.Sprintf("%d services, %d elements", services, elements), proxy)
	report("  idle", "%.2f %% CPU", 100*proxy.cpuOver(5*time.Second).Seconds()/5)

	var questions []wire.Question
	for service := range changesPerRound {
		questions = append(questions, wire.Question{Name: wire.MustName(thingName(service) + ".things.home.arpa"), Type: dns.TypeSRV})
	}
	c := r.newCrowd("853")
	defer c.leave()
	c.join(1, 1, questions)
	c.settle(len(questions))
	var latencies, costs []time.Duration
	for round := 1; round <= rounds; round++ {
		before := proxy.cpu()
		for service := range changesPerRound {
			record := thingSRV(service, round)
			took, _ := c.await(1, func() { device.Announce(record) })
			latencies = append(latencies, took)
		}
		time.Sleep(1500 * time.Millisecond) // the old records go after a second (RFC 6762 §10.2)
		costs = append(costs, (proxy.cpu()-before)/changesPerRound)
	}
	latency, cpu = median(latencies), median(costs)
	report("  one change", "%.2f ms to its PUSH, %.0f µs CPU", ms(latency), 1000*ms(cpu))
	r.reportRefill(proxy, elements)
	return latency, cpu
}

// reportRefill loads the table just after the proxy has looked for it, which is the worst time.
func (r *rig) reportRefill(proxy server, elements int) {
	r.router.Run("nft", "flush ruleset")
	r.awaitElements(0)
	r.loadSets()
	began, before := time.Now(), proxy.cpu()
	r.awaitElements(elements)
	report("  back after a flush", "%.2f s, %.0f ms CPU", time.Since(began).Seconds(), ms(proxy.cpu()-before))
	if listed := strings.Count(r.router.Run("nft", "list ruleset"), " expires "); listed != elements {
		r.Fatalf("nft lists %d elements of %d", listed, elements)
	}
}

func (r *rig) loadSets() {
	rules := "flush ruleset\ntable inet home {\n"
	for _, set := range nftset.Sets("inet") {
		rules += set.Declaration() + "\n"
	}
	r.router.Run("nft", "-f", r.router.File("sets.nft", rules+"}\n"))
}

func (r *rig) awaitElements(want int) {
	for began := time.Now(); r.elements() != want; time.Sleep(50 * time.Millisecond) {
		if time.Since(began) > patience {
			r.Fatalf("the proxy has %d elements of %d", r.elements(), want)
		}
	}
}

func (r *rig) elements() int {
	const series = `sdproxy_firewall_elements{set="sdproxy_ports4"} `
	client := http.Client{Transport: &http.Transport{DialContext: r.router.Dial, DisableKeepAlives: true}}
	request, err := http.NewRequestWithContext(context.Background(), http.MethodGet, "http://127.0.0.1:8053/metrics", nil)
	r.check(err)
	response, err := client.Do(request)
	r.check(err)
	defer response.Body.Close()
	metrics, err := io.ReadAll(response.Body)
	r.check(err)
	_, rest, hasSeries := strings.Cut(string(metrics), series)
	if !hasSeries {
		return 0
	}
	return int(r.number(rest, `^(\d+)`))
}
