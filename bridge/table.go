package bridge

import (
	"hash/maphash"
	"net/netip"
	"sync/atomic"

	"github.com/sdproxy/sdproxy/internal/access"
)

// An answerTable is a hash table with one writer and readers that take no lock.
// A reader may miss an answer that is being moved, and then asks the bridge.
type answerTable struct {
	classes *access.Classifier
	seed    maphash.Seed
	buckets []atomic.Pointer[preparedAnswer] // a power of two
	count   int                              // only for the writer
}

func newAnswerTable(classes *access.Classifier) *answerTable {
	const fewest = 16
	return &answerTable{classes: classes, seed: maphash.MakeSeed(), buckets: make([]atomic.Pointer[preparedAnswer], fewest)}
}

func (t *answerTable) bucket(hash uint64) *atomic.Pointer[preparedAnswer] {
	return &t.buckets[hash&uint64(len(t.buckets)-1)]
}

func (t *answerTable) find(key []byte, local netip.Addr) *preparedAnswer {
	for a := t.bucket(maphash.Bytes(t.seed, key)).Load(); a != nil; a = a.next.Load() {
		if a.key == string(key) && a.suits(local) && !a.stale.Load() {
			return a
		}
	}
	return nil
}

// take removes and returns the answer for key, stale or not.
func (t *answerTable) take(key string, local netip.Addr) *preparedAnswer {
	for link := t.bucket(maphash.String(t.seed, key)); link.Load() != nil; link = &link.Load().next {
		if a := link.Load(); a.key == key && a.suits(local) {
			link.Store(a.next.Load())
			t.count--
			return a
		}
	}
	return nil
}

// with adds a, and returns t or a larger table that replaces it.
func (t *answerTable) with(a *preparedAnswer) *answerTable {
	if t.count >= len(t.buckets)/2 {
		larger := &answerTable{classes: t.classes, seed: t.seed, buckets: make([]atomic.Pointer[preparedAnswer], 2*len(t.buckets))}
		for i := range t.buckets {
			for moved := t.buckets[i].Load(); moved != nil; {
				next := moved.next.Load()
				larger.add(moved)
				moved = next
			}
		}
		t = larger
	}
	t.add(a)
	return t
}

func (t *answerTable) add(a *preparedAnswer) {
	head := t.bucket(maphash.String(t.seed, a.key))
	a.next.Store(head.Load())
	head.Store(a)
	t.count++
}

func (t *answerTable) deleteFunc(shouldGo func(*preparedAnswer) bool) {
	for i := range t.buckets {
		for link := &t.buckets[i]; link.Load() != nil; {
			a := link.Load()
			if shouldGo(a) {
				link.Store(a.next.Load())
				t.count--
			} else {
				link = &a.next
			}
		}
	}
}
