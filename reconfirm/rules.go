// Package reconfirm decides when a device that has fallen silent is gone.
//
// Each [Reason] for doubt has a [Rule]: how long the device has to answer, and how
// many queries must really have failed. A [Verification] asks until the device
// answers or the rule is met. A [Verifier] does that for the records on a link
// (RFC 6762 §10.4, RFC 8765 §6.5), and removes a dead one with its dependants.
//
// What a link notices by itself, such as a goodbye or the end of a TTL, needs no
// Verification: its cache has a timer already, and applies the same rules.
package reconfirm

import "time"

// A Reason is why something is asked for again. A greater one is more pressing.
type Reason uint8

// The reasons.
const (
	// Wanted is a client's question. It is no doubt, and removes nothing.
	Wanted Reason = iota
	// Expired has reached the end of its TTL.
	Expired
	// Reloaded depends, since a reload, on a record that nobody had kept fresh.
	Reloaded
	// Restarted is a copy that a proxy has inherited, and its source not yet shown.
	Restarted
	// Resolved is about to be used by a client, and has been silent for [Silence].
	// Apple's clients never say when using it fails.
	Resolved
	// Ignored has been asked for by other hosts in vain (RFC 6762 §10.5).
	Ignored
	// Reconfirmed is said by a client to be out of reach.
	Reconfirmed
	// HalfWithdrawn has had a goodbye that may not speak for every responder.
	HalfWithdrawn
	// Withdrawn has had a goodbye or a cache flush (RFC 6762 §10.1, §10.2).
	Withdrawn
)

// Silence is how long a service or host must have been unheard for a resolve to count.
const Silence = 10 * time.Second

// A Rule says when a doubted record may be removed.
type Rule struct {
	Wait time.Duration
	// Queries must really have gone out and failed, which on a busy link can take
	// longer than Wait. Lossy takes its place on a link that loses packets.
	Queries, Lossy int
}

// At 20 % loss a third of all queries bring no answer. A live device stops them
// with one.
var rules = [...]Rule{
	Expired:       {0, 7, 14},
	Reloaded:      {15 * time.Second, 12, 12},
	Restarted:     {7 * time.Second, 4, 4},
	Resolved:      {9 * time.Second, 12, 14},
	Ignored:       {10 * time.Second, 2, 14},
	Reconfirmed:   {5 * time.Second, 7, 14},
	HalfWithdrawn: {time.Second, 2, 2},
	Withdrawn:     {time.Second, 0, 0},
}

// Rule returns the usual one for r.
func (r Reason) Rule() Rule { return rules[r] }

// Needs returns how many queries must fail.
func (r Rule) Needs(isLossy bool) int {
	if isLossy {
		return r.Lossy
	}
	return r.Queries
}

// Within returns r with another wait, and no more queries than fit in that. A lossy
// link still needs all of its own, however long they take.
func (r Rule) Within(wait time.Duration) Rule {
	const fewest = 2 // RFC 6762 §10.4
	return Rule{wait, min(max(int(wait/MinGap)-spareGaps, fewest), r.Queries), r.Lossy}
}
