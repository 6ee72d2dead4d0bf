package mdns

import (
	"iter"

	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/wire"
)

// few holds members by a key. Nearly all hold one, which then costs no key and
// no allocation.
type few[K comparable] struct {
	only *cached
	many *smallmap.Map[K, *cached]
}

// The keys of a set's members and of a node's referrers.
func byData(e *cached) string      { return e.FoldedData() }
func byIdentity(e *cached) *cached { return e }

func (f *few[K]) len() int {
	switch {
	case f.many != nil:
		return f.many.Len()
	case f.only != nil:
		return 1
	}
	return 0
}

func (f *few[K]) add(e *cached, key func(*cached) K) {
	if f.len() == 0 {
		f.only = e
		return
	}
	if f.many == nil {
		f.many = new(smallmap.Map[K, *cached])
		f.many.Set(key(f.only), f.only)
		f.only = nil
	}
	f.many.Set(key(e), e)
}

func (f *few[K]) remove(e *cached, key func(*cached) K) {
	if f.len() == 1 {
		*f = few[K]{}
	} else {
		f.many.Delete(key(e))
	}
}

// all yields the members. They must not change meanwhile.
func (f *few[K]) all() iter.Seq[*cached] {
	return func(yield func(*cached) bool) {
		if f.only != nil {
			yield(f.only)
		} else if f.many != nil {
			for _, e := range f.many.All() {
				if !yield(e) {
					return
				}
			}
		}
	}
}

// find returns the record with r's data, or nil.
func (set *rrset) find(r wire.Record) *cached {
	if many := set.members.many; many != nil {
		e, _ := many.Get(r.FoldedData())
		return e
	}
	if e := set.members.only; e != nil && (e.Data == r.Data || e.FoldedData() == r.FoldedData()) {
		return e
	}
	return nil
}

// at returns one of the members, for an index below len.
func (f *few[K]) at(i int) *cached {
	if f.many == nil {
		return f.only
	}
	return f.many.At(i)
}
