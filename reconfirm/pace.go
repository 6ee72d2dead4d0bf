package reconfirm

import "time"

const (
	firstGap = time.Second // RFC 6762 §5.2
	minGap   = 500 * time.Millisecond

	// At 20 % loss a third of all queries bring no answer, and a doubt may be the
	// link's first chance to notice. A live device stops them with one answer.
	fewestQueries = 2 // RFC 6762 §10.4
	usualQueries  = 7
	lossyQueries  = 14
)

// A pace says when a doubted record is asked for, and when it may be removed.
type pace struct {
	wait time.Duration
	// queries must really have gone out and failed, which on a busy or lossy link
	// can take longer than wait.
	queries int
}

// spareGaps allows for firstGap, for the last answer, and for a first query that
// does not count because the device has only just spoken (RFC 6762 §6).
const spareGaps = 3

func (v *Verifier) pace() pace {
	wait := v.options.Wait
	if v.listener != nil && v.listener.Lossy() {
		return pace{wait, lossyQueries}
	}
	fitting := int(wait/minGap) - spareGaps
	return pace{wait, min(max(fitting, fewestQueries), usualQueries)}
}

// next returns the time from elapsed to the next query or the end of the wait.
func (p pace) next(elapsed time.Duration) time.Duration {
	gap := max(minGap, p.wait/time.Duration(p.queries+spareGaps))
	switch {
	case elapsed == 0:
		return min(firstGap, p.wait)
	case elapsed < p.wait:
		return min(gap, p.wait-elapsed)
	}
	return minGap
}
