//go:build linux

package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/testnet"
)

// cachedAnswers lets the servers take turns, so that a noisy moment hits all.
func cachedAnswers(r *rig) {
	const rounds, seconds = 7, "2"
	testnet.Need(r, "dnsperf")
	r.printer()
	proxy := r.startProxy("iot")
	answer := r.ask(routerAddress, office, dns.TypeSRV).Answer
	if len(answer) == 0 {
		r.Fatalf("the proxy does not find the printer")
	}
	unbound := r.router.Unbound(routerAddress+"@5301", fmt.Sprintf("local-zone: %s static\nlocal-data: %q\n", domain, strings.Join(strings.Fields(answer[0].String()), " ")))
	contestants := []struct {
		name, port string
		server
		rates, costs []float64
	}{
		{name: "proxy", port: "53", server: proxy},
		{name: "Unbound local-data", port: "5301", server: server{unbound, r.scope}},
		{name: "Go echo loop", port: echoPort, server: r.startReference("echo")},
	}
	queries := r.clients.File("queries", office+" SRV\n")
	for i := range rounds * len(contestants) {
		c := &contestants[i%len(contestants)]
		before := c.cpu()
		out := r.clients.Run("dnsperf", "-s", routerAddress, "-p", c.port, "-d", queries, "-q", "32", "-l", seconds)
		c.rates = append(c.rates, r.number(out, `Queries per second:\s+([\d.]+)`))
		c.costs = append(c.costs, float64(c.cpu()-before)/float64(time.Microsecond)/r.number(out, `NOERROR (\d+) \(100`))
	}
	own := contestants[0]
	for _, c := range contestants {
		report(c.name, "%.0f k queries/s, %.2f µs CPU each", median(c.rates)/1000, median(c.costs))
	}
	for _, c := range contestants[1:] {
		report("proxy ÷ "+c.name, "rate %.2f, CPU %.2f", median(own.rates)/median(c.rates), median(own.costs)/median(c.costs))
	}
}
