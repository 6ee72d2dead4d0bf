package main

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// gcPercent is low because the heap is long-lived state, among which garbage
// leaves holes, and because the busiest paths do not allocate.
const gcPercent = 30

// trimMemory returns a burst's garbage to the system once the burst is over.
// An idle proxy allocates too little for the collector to do that soon.
// An operator who sets GOGC gets the runtime's own behaviour.
func trimMemory(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	debug.SetGCPercent(gcPercent)
	const (
		interval = 2 * time.Second
		calm     = 256 << 10 // allocated in one interval
		least    = 2 << 20   // worth a collection
	)
	samples := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
	var atLastLook, atLastTrim uint64
	for ticks := time.Tick(interval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		metrics.Read(samples)
		allocated, live := samples[0].Value.Uint64(), samples[1].Value.Uint64()
		if allocated-atLastLook < calm && allocated-atLastTrim > max(least, live/8) {
			debug.FreeOSMemory()
			atLastTrim = allocated
		}
		atLastLook = allocated
	}
}
