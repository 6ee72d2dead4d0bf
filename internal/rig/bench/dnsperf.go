//go:build linux

package main

import (
	"fmt"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// A contestant is a server that is measured beside others, with the results of its turns.
type contestant struct {
	name, port string
	server
	rates, costs []float64
}

// contest lets the servers take turns at the queries, so that a noisy moment
// hits all. It compares the first with each of the others, round by round.
func (r *rig) contest(queries string, contestants []*contestant) {
	testnet.Need(r, "dnsperf")
	file := r.clients.File("queries", queries)
	for range r.rounds {
		for _, c := range contestants {
			before := c.cpu()
			out := r.clients.Run("dnsperf", "-s", routerAddress, "-p", c.port, "-d", file, "-q", fmt.Sprint(r.outstanding), "-l", fmt.Sprint(r.turn.Seconds()))
			c.rates = append(c.rates, r.number(out, `Queries per second:\s+([\d.]+)`))
			c.costs = append(c.costs, float64(c.cpu()-before)/float64(time.Microsecond)/r.number(out, `NOERROR (\d+) \(100`))
		}
	}
	for _, c := range contestants {
		resident, peak := c.memory()
		report(c.name, "%.0f k queries/s, %.2f µs CPU each, %.1f MiB resident, %.1f at the peak", median(c.rates)/1000, median(c.costs), resident/1024, peak/1024)
	}
	for _, c := range contestants[1:] {
		contestants[0].compare(c)
	}
}

func (c *contestant) compare(other *contestant) {
	report(c.name+" ÷ "+other.name, "rate %.2f, CPU %.2f", medianRatio(c.rates, other.rates), medianRatio(c.costs, other.costs))
}

func medianRatio(own, other []float64) float64 {
	ratios := make([]float64, len(own))
	for i := range ratios {
		ratios[i] = own[i] / other[i]
	}
	return median(ratios)
}
