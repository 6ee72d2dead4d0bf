package mdns

import (
	"slices"

	"github.com/miekg/dns"
)

// A proxy yields to any device, but its own data from another host is no conflict
// (§9). With an aged TTL that data comes from a cache. With any other it may come
// from the device itself, and probing again tells.

// isRepeat reports whether rr is one of a proxy's copies, out of another's cache.
func (r *Responder) isRepeat(rr record) bool {
	o := r.offerOf(rr.Record)
	return o != nil && 0 < rr.TTL && rr.TTL < o.TTL && !r.subjectOf(o).IsRoot()
}

// isRivalsWord reports whether a response shows a device to have a name of ours.
// All the names in it are then the device's, even those whose data is equal.
func (r *Responder) isRivalsWord(response []record) bool {
	return slices.ContainsFunc(response, func(rr record) bool {
		c := r.contestedBy(rr)
		if c == nil || r.isRepeat(rr) {
			return false
		}
		answersProbe := c.isProbing() && c.probes > 0
		return answersProbe || rr.Type != dns.TypeNSEC && !c.agreesWith(rr, response)
	})
}

// agreesWith reports whether c has rr, and response has the rest of its set.
func (c *claim) agreesWith(rr record, response []record) bool {
	return c.has(rr) && !slices.ContainsFunc(c.records[:c.uniques], func(own keyedRecord) bool {
		key := own.Key()
		return own.Type == rr.Type && !slices.ContainsFunc(response, func(theirs record) bool { return theirs.Key() == key })
	})
}

// withoutRepeats keeps copies out of the cache, where they would pass for a device
// on the link, and be spared their goodbyes.
func (l *Link) withoutRepeats(response []record) []record {
	r := l.responder
	if r == nil || !r.options.Proxy || r.isRivalsWord(response) {
		return response
	}
	return slices.DeleteFunc(response, r.isRepeat)
}
