package main

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"time"
)

const (
	// gcPercent is low because the heap is long-lived state, among which garbage
	// leaves holes, and because the busiest paths do not allocate.
	gcPercent = 20
	// rushGCPercent holds while rush or more TLS handshakes are in progress. Each
	// leaves 50 KiB of garbage, which at gcPercent takes a quarter of the CPU.
	// More than this leaves holes that make each session dearer for good.
	rushGCPercent = 55
	rush          = 4
)

// A pacer sets how often the collector runs.
type pacer struct {
	handshakes func() int

	mu      sync.Mutex
	percent int
}

func (p *pacer) review() {
	p.mu.Lock()
	defer p.mu.Unlock()
	percent := gcPercent
	if p.handshakes() >= rush {
		percent = rushGCPercent
	}
	if percent != p.percent { // setting it stops the world
		p.percent = percent
		debug.SetGCPercent(percent)
	}
}

// follow reviews now and after each collection. A timer that noticed a rush as
// soon would keep waking an idle proxy.
func (p *pacer) follow(ctx context.Context) {
	if ctx.Err() == nil {
		p.review()
		runtime.AddCleanup(new(*byte), p.follow, ctx)
	}
}

// trimMemory returns a burst's garbage to the system once the burst is over.
// An idle proxy allocates too little for the collector to do that soon.
// An operator who sets GOGC gets the runtime's own behaviour.
func trimMemory(ctx context.Context, handshakes func() int) {
	if os.Getenv("GOGC") != "" {
		return
	}
	pace := &pacer{handshakes: handshakes}
	pace.follow(ctx)
	debug.FreeOSMemory() // start-up is the first burst
	unmapCode()
	const (
		interval = 2 * time.Second
		calm     = 256 << 10 // allocated in one interval, or more with a large heap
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
		pace.review()
		metrics.Read(samples)
		allocated, live := samples[0].Value.Uint64(), samples[1].Value.Uint64()
		if allocated-atLastLook < max(calm, live/32) && allocated-atLastTrim > max(least, live/8) {
			debug.FreeOSMemory()
			unmapCode()
			atLastTrim = allocated
		}
		atLastLook = allocated
	}
}
