// Package smallmap is a map for the case where there are very many maps and
// nearly all hold one or two entries. A built-in map reserves eight slots.
package smallmap

import "iter"

// indexAbove is the size past which a linear search loses to hashing.
const indexAbove = 8

// Map maps keys to values. The zero value is empty and ready to use.
type Map[K comparable, V any] struct {
	pairs []pair[K, V]
	index map[K]int
}

type pair[K comparable, V any] struct {
	value V // first, as an empty last field would be padded
	key   K
}

// Len returns the number of entries.
func (m *Map[K, V]) Len() int { return len(m.pairs) }

// Get returns the value for key.
func (m *Map[K, V]) Get(key K) (value V, ok bool) {
	if i, ok := m.find(key); ok {
		return m.pairs[i].value, true
	}
	return value, false
}

// At returns one of the values, for an index below Len.
func (m *Map[K, V]) At(i int) V { return m.pairs[i].value }

// KeyAt is At for the key.
func (m *Map[K, V]) KeyAt(i int) K { return m.pairs[i].key }

// Set adds or replaces the value for key.
func (m *Map[K, V]) Set(key K, value V) {
	if i, ok := m.find(key); ok {
		m.pairs[i].value = value
		return
	}
	m.pairs = append(m.pairs, pair[K, V]{key: key, value: value})
	switch {
	case m.index != nil:
		m.index[key] = len(m.pairs) - 1
	case len(m.pairs) > indexAbove:
		m.index = make(map[K]int, len(m.pairs))
		for i, p := range m.pairs {
			m.index[p.key] = i
		}
	}
}

// Delete removes key, moving the last entry into its place.
func (m *Map[K, V]) Delete(key K) {
	i, ok := m.find(key)
	if !ok {
		return
	}
	last := len(m.pairs) - 1
	if last == 0 {
		*m = Map[K, V]{}
		return
	}
	m.pairs[i] = m.pairs[last]
	if m.index != nil {
		m.index[m.pairs[i].key] = i
		delete(m.index, key)
	}
	m.pairs[last] = pair[K, V]{}
	m.pairs = m.pairs[:last]
}

// All yields the entries. The map must not change meanwhile.
func (m *Map[K, V]) All() iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		for _, p := range m.pairs {
			if !yield(p.key, p.value) {
				return
			}
		}
	}
}

// Keys yields the keys. The map must not change meanwhile.
func (m *Map[K, V]) Keys() iter.Seq[K] {
	return func(yield func(K) bool) {
		for _, p := range m.pairs {
			if !yield(p.key) {
				return
			}
		}
	}
}

func (m *Map[K, V]) find(key K) (int, bool) {
	if m.index != nil {
		i, ok := m.index[key]
		return i, ok
	}
	for i := range m.pairs {
		if m.pairs[i].key == key {
			return i, true
		}
	}
	return 0, false
}
