package mdns

import (
	"net/netip"
	"slices"
	"unique"

	"github.com/sdproxy/sdproxy/wire"
)

// A content is a group as a responder keeps it. It never changes.
type content struct {
	name, folded wire.Name
	owner        unique.Handle[netip.Addr]
	// records has the unique records, the shared ones, and then any NSEC.
	records []keyedRecord
	uniques int
}

// A keyedRecord has its identity worked out once. Its bytes are in common with
// the other links that publish it.
type keyedRecord struct {
	record
	id    recordID
	bytes unique.Handle[record]
}

// A recordID is equal for records that differ only in TTL and case.
type recordID = unique.Handle[identity]

type identity struct {
	wire.Record           // folded, and without a TTL
	target      wire.Name // the first name in the RDATA
}

func idOf(rr wire.Record) recordID {
	folded := wire.Record{Name: rr.Name.Fold(), Type: rr.Type, Data: rr.FoldedData()}
	target, _ := folded.Target()
	return unique.Make(identity{folded, target})
}

func newKeyedRecord(rr record) keyedRecord {
	bytes := unique.Make(rr)
	return keyedRecord{bytes.Value(), idOf(rr.Record), bytes}
}

func newContent(g Group) *content {
	c := &content{name: g.Name, folded: g.Name.Fold(), owner: unique.Make(g.Owner), uniques: len(g.Unique)}
	c.records = make([]keyedRecord, 0, len(g.Unique)+len(g.Shared)+1)
	var types []uint16
	ttl := uint32(1<<31 - 1)
	for _, rr := range g.Unique {
		types, ttl = append(types, rr.Type), min(ttl, rr.TTL)
		c.records = append(c.records, newKeyedRecord(record{rr, true}))
		c.folded = c.records[0].owner()
	}
	for _, rr := range g.Shared {
		c.records = append(c.records, newKeyedRecord(record{rr, false}))
	}
	if len(types) > 0 && slices.Max(types) < 256 && !g.Partial { // §6.1
		c.records = append(c.records, newKeyedRecord(record{wire.NewNSEC(g.Name, ttl, g.Name, types), true}))
	}
	return c
}

func (c *content) uniqueRecords() []wire.Record {
	records := make([]wire.Record, c.uniques)
	for i := range records {
		records[i] = c.records[i].Record
	}
	return records
}

// owner and target are folded.
func (rr *keyedRecord) owner() wire.Name  { return rr.id.Value().Name }
func (rr *keyedRecord) target() wire.Name { return rr.id.Value().target }

// subject returns the folded name of the service, host or type that rr is about.
func (rr *keyedRecord) subject() wire.Name {
	if rr.flush {
		return rr.owner()
	}
	return rr.target()
}
