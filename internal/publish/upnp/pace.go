package upnp

import "time"

// A pace allows a burst of packets, and then one in each gap.
type pace struct {
	gap   time.Duration
	burst int
	// rested is when a whole burst is allowed again.
	rested time.Time
}

// wait returns the time until a packet is allowed.
func (p *pace) wait(now time.Time) time.Duration {
	if !p.rested.After(now) {
		return 0
	}
	return max(0, p.rested.Sub(now)-time.Duration(p.burst-1)*p.gap)
}

func (p *pace) spend(now time.Time) { p.rested = later(p.rested, now).Add(p.gap) }

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
