package catalog

import (
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/wire"
)

// overlapTime is how long a replaced record may outlast its successor's arrival:
// until the device's second announcement, and a second more (RFC 6762 §10.2).
const overlapTime = 3 * time.Second

// A versioned follows an instance's SRVs or TXTs. There may be several (RFC 6763
// §6.8), but a former value must not be shown beside its successor.
type versioned struct {
	follower
	overlap *overlap
}

// An overlap begins when a record is added without the device's word on the
// others, as by DNS Push. Only time tells whether it replaces one of them.
type overlap struct {
	shown []wire.Record
	until time.Time
}

func (v *versioned) shown() []wire.Record {
	if v.overlap != nil {
		return v.overlap.shown
	}
	return v.records
}

func (v *versioned) read(c *Catalog, news *unread) {
	shown, known := slices.Clone(v.shown()), slices.Clone(v.records)
	news.apply()
	added := slices.DeleteFunc(slices.Clone(v.records), func(r wire.Record) bool { return indexOf(known, r) >= 0 })
	hasShownGone := slices.ContainsFunc(shown, func(r wire.Record) bool { return indexOf(v.records, r) < 0 })
	switch {
	case len(news.current) > 0 || len(shown) == 0 || hasShownGone:
		v.overlap = nil
	case len(added) > 0:
		if len(shown) == 1 { // nearly always a change, which must not wait
			shown = added
		}
		v.overlap = &overlap{shown, time.Now().Add(overlapTime)}
		time.AfterFunc(overlapTime, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.unreadLocked(&v.follower, news.reader)
		})
	case v.overlap != nil && (len(v.records) == len(shown) || !time.Now().Before(v.overlap.until)):
		v.overlap = nil
	}
}
