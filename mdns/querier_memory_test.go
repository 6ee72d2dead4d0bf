package mdns_test

import (
	"context"
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// BenchmarkHeapOfAService reports what a link holds for each of 10,000 services
// that are cached and watched, apart from their TXT data.
func BenchmarkHeapOfAService(b *testing.B) {
	const services = 10_000
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	for b.Loop() {
		network, link := simnet.NewNetwork(b), mdns.NewLink(mdns.Limits{})
		device, socket := network.Device(simnet.Quirks{}), network.Socket(false)
		ctx, stop := context.WithCancel(b.Context())
		go func() { _ = link.Run(ctx, socket) }()
		before, text := heap(), 0
		for i := range services {
			records := simnet.Printer(fmt.Sprint("Printer-", i), fmt.Sprint("host-", i), "10.0.0.9")
			srv, txt, a := records[1], records[2], records[4]
			device.Announce(records...)
			for began := time.Now(); len(link.Lookup(a.Question())) == 0; time.Sleep(time.Microsecond) {
				if time.Since(began) > time.Minute {
					b.Fatalf("%s was not heard", a.Name)
				}
			}
			for _, q := range []wire.Question{srv.Question(), txt.Question(), a.Question(), {Name: a.Name, Type: dns.TypeAAAA}} {
				link.Watch(q, mdns.WatchOptions{Effort: mdns.Maintain}).Take()
			}
			text += len(txt.Data)
		}
		network.Queries()
		b.ReportMetric((heap()-before-float64(text))/services, "B/service")
		stop()
		device.Unplug()
	}
}
