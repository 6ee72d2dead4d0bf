//go:build linux

package main

import (
	"fmt"
	"syscall"
	"time"
)

// handshakes times how fast sessions open and get their subscriptions. The
// proxy and the reference take turns, each freshly started.
func handshakes(r *rig) {
	r.printer()
	own, bare := &contestant{name: "proxy"}, &contestant{name: "bare crypto/tls"}
	for range r.rounds {
		own.server = r.startProxy("iot")
		r.openSessions(own, r.newCrowd("853"))
		bare.server = r.startReference("tls")
		r.openSessions(bare, r.newCrowd(barePort))
	}
	for _, c := range []*contestant{own, bare} {
		report(c.name, "%.0f sessions/s, %.0f µs CPU each", median(c.rates), median(c.costs))
	}
	own.compare(bare)
}

func (r *rig) openSessions(c *contestant, clients *crowd) {
	defer clients.leave()
	defer c.Stop(syscall.SIGKILL)
	before, began := c.cpu(), time.Now()
	clients.join(r.sessions, handshakers, dialogue)
	clients.awaitAccepted(r.sessions * len(dialogue))
	if accepted := clients.accepted.Load(); accepted != int64(r.sessions*len(dialogue)) {
		r.Fatalf("%s took only %d subscriptions", c.name, accepted)
	}
	c.rates = append(c.rates, float64(r.sessions)/time.Since(began).Seconds())
	c.costs = append(c.costs, 1000*ms(c.cpu()-before)/float64(r.sessions))
}

// idleCosts measures the proxy at rest, and then with sessions that say nothing.
// The first seconds after they have joined are shown apart, as they hold the
// collection that follows a burst.
func idleCosts(r *rig) {
	const step = quietWindow / 2
	r.printer()
	proxy := r.startProxy("iot")
	r.reportMemory("no sessions", proxy)
	empty, _ := proxy.memory()
	c := r.newCrowd("853")
	c.join(r.sessions, handshakers, dialogue)
	c.awaitAccepted(r.sessions * len(dialogue))
	for i := range time.Duration(4) {
		report(fmt.Sprintf("CPU from %v to %v after the last joined", i*step, (i+1)*step), "%.2f%%", 100*proxy.cpuOver(step).Seconds()/step.Seconds())
	}
	resident, peak := proxy.memory()
	report("memory of a session", "%.1f KiB resident, %.1f at the peak", (resident-empty)/float64(r.sessions), (peak-empty)/float64(r.sessions))
}
