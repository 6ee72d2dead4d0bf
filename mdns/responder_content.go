package mdns

import (
	"hash/maphash"
	"runtime"
	"slices"
	"sync"
	"unique"
	"weak"

	"github.com/sdproxy/sdproxy/wire"
)

// A content is a group as responders keep it. It never changes, so all that
// publish one group, on however many links, share it.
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

// contents holds those that are in use, by the hash of their group.
var contents = struct {
	sync.Mutex
	seed   maphash.Seed
	byHash map[uint64]weak.Pointer[content]
}{seed: maphash.MakeSeed(), byHash: map[uint64]weak.Pointer[content]{}}

func contentOf(g Group) *content {
	hash := hashGroup(g)
	contents.Lock()
	defer contents.Unlock()
	c := contents.byHash[hash].Value()
	if c == nil || !c.is(g) {
		c = newContent(g)
		contents.byHash[hash] = weak.Make(c)
		runtime.AddCleanup(c, forgetContent, hash)
	}
	return c
}

func forgetContent(hash uint64) {
	contents.Lock()
	defer contents.Unlock()
	if contents.byHash[hash].Value() == nil {
		delete(contents.byHash, hash)
	}
}

func hashGroup(g Group) uint64 {
	var h maphash.Hash
	h.SetSeed(contents.seed)
	maphash.WriteComparable(&h, g.Name)
	for _, records := range [][]wire.Record{g.Unique, g.Shared} {
		for _, rr := range records {
			maphash.WriteComparable(&h, rr)
		}
	}
	return h.Sum64()
}

func (c *content) is(g Group) bool {
	return c.Name == g.Name && c.Partial == g.Partial && slices.Equal(c.Unique, g.Unique) && slices.Equal(c.Shared, g.Shared)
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

func (c *content) add(rr record) {
	folded := rr.Record
	if folded.Name.Equal(c.folded) {
		folded.Name = c.folded
	}
	folded.Name, folded.Data = folded.Name.Fold(), rr.FoldedData()
	target, _ := folded.Target()
	c.records = append(c.records, keyedRecord{rr, unique.Make(folded.Key()), folded.Name, target})
}
