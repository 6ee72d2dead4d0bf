package pushserver

import (
	"hash/maphash"
	"net/netip"
	"sync/atomic"
	"time"
)

// A publicLimiter keeps the server from being an amplifier. Networks share a
// fixed number of counters, so forged sources cannot make it grow.
type publicLimiter struct {
	seed  maphash.Seed
	epoch time.Time
	// Each has the millisecond at which its second began, above its count, so
	// that the two change together without a lock.
	counters [4096]atomic.Uint64
}

func newPublicLimiter() *publicLimiter {
	return &publicLimiter{seed: maphash.MakeSeed(), epoch: time.Now()}
}

func (p *publicLimiter) allow(addr netip.Addr, perSecond int) bool {
	bits := 56
	if addr.Is4() {
		bits = 24
	}
	network, _ := addr.Prefix(bits)
	counter := &p.counters[maphash.Comparable(p.seed, network.Addr().As16())%uint64(len(p.counters))]
	for {
		former := counter.Load()
		began, count := uint32(former>>32), uint32(former)
		now := uint32(time.Since(p.epoch).Milliseconds()) // read second, so that it is not before began
		if count == 0 || now-began >= 1000 {
			began, count = now, 0
		}
		if int64(count) >= int64(perSecond) {
			return false
		}
		if counter.CompareAndSwap(former, uint64(began)<<32|uint64(count+1)) {
			return true
		}
	}
}
