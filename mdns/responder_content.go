package mdns

import (
	"slices"
	"unique"

	"github.com/sdproxy/sdproxy/wire"
)

// A content is a group as responders keep it. It never changes.
type content struct {
	Group
	folded wire.Name
	// records has the unique records, the shared ones, and then any NSEC.
	records []keyedRecord
}

// A keyedRecord has its identity worked out once.
type keyedRecord struct {
	record
	id recordID
	// owner and target are folded. target is the first name in the RDATA.
	owner, target wire.Name
}

func newContent(g Group) *content {
	g.Unique, g.Shared = slices.Clone(g.Unique), slices.Clone(g.Shared)
	c := &content{Group: g, folded: g.Name.Fold(), records: make([]keyedRecord, 0, len(g.Unique)+len(g.Shared)+1)}
	var types []uint16
	ttl := uint32(1<<31 - 1)
	for _, rr := range g.Unique {
		types, ttl = append(types, rr.Type), min(ttl, rr.TTL)
		c.add(record{rr, true})
	}
	for _, rr := range g.Shared {
		c.add(record{rr, false})
	}
	if len(types) > 0 && slices.Max(types) < 256 && !g.Partial { // §6.1
		c.add(record{wire.NewNSEC(g.Name, ttl, g.Name, types), true})
	}
	return c
}

func (c *content) add(rr record) { c.records = append(c.records, newKeyedRecord(rr)) }

func newKeyedRecord(rr record) keyedRecord {
	folded := rr.Record
	folded.Name, folded.Data = rr.Name.Fold(), rr.FoldedData()
	target, _ := folded.Target()
	return keyedRecord{rr, unique.Make(folded.Key()), folded.Name, target}
}

// subject returns the folded name of the service, host or type that rr is about.
func (rr *keyedRecord) subject() wire.Name {
	if rr.flush {
		return rr.owner
	}
	return rr.target
}
