package mdns

import (
	"slices"
	"time"
)

// A unique record that is replaced gets no goodbye, which some clients would
// take for the end of the service (§8.4). Its successor's cache-flush bit removes
// it, though only from caches that heard it over a second before (§10.2). Until
// then it is remembered, in case the successor goes first.

const (
	flushSpares = time.Second
	// replacementGap keeps a successor's second announcement clear of that second.
	replacementGap = 100 * time.Millisecond
)

// replace stops offering o, which has a successor in c.
func (r *Responder) replace(c *claim, o *offer) {
	if o.wasMulticast() {
		r.replaced[c] = append(r.replaced[c], o)
	}
	r.forget(o)
}

// reviewReplaced lets go of the replaced records that are back, have been
// flushed, or have no successor any more.
func (r *Responder) reviewReplaced(c *claim) {
	if len(r.replaced[c]) == 0 {
		return
	}
	replaced, offers := r.replaced[c], r.offersOf(c)
	delete(r.replaced, c)
	for _, o := range replaced {
		i := slices.IndexFunc(offers, func(next *offer) bool { return next.flush && inOneSet(next.Type, o.Type) })
		switch {
		case o.groups > 0:
		case i < 0:
			r.sayGoodbye(o, 0)
		case offers[i].hasFlushed(o):
			r.forget(o)
		default:
			r.replaced[c] = append(r.replaced[c], o)
		}
	}
}

func (o *offer) hasFlushed(former *offer) bool {
	for f, sent := range former.lastSent {
		if sent != 0 && o.lastSent[f] <= sent+flushSpares {
			return false
		}
	}
	return true
}

// replacementDelay returns how long c's changed records have to wait.
func (r *Responder) replacementDelay(c *claim, now instant) (delay time.Duration) {
	for _, o := range r.replaced[c] {
		delay = max(delay, slices.Max(o.lastSent[:])+replacementGap-now)
	}
	return delay
}
