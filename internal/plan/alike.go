package plan

import (
	"cmp"
	"iter"
	"slices"
	"strconv"
	"strings"
)

// Many is the number of like things from which they are no longer told one by one.
const Many = 4

// Alike gathers names under what is true of them, so that it is said once. The
// zero value is empty.
type Alike[K comparable] struct {
	keys  []K
	names map[K][]string
}

// Add notes that key is true of some names.
func (a *Alike[K]) Add(key K, names ...string) {
	if a.names == nil {
		a.names = map[K][]string{}
	}
	if _, known := a.names[key]; !known {
		a.keys = append(a.keys, key)
	}
	a.names[key] = append(a.names[key], names...)
}

// All yields each key with its names, each once and in the order of [Alike.Add].
func (a *Alike[K]) All() iter.Seq2[K, []string] {
	return func(yield func(K, []string) bool) {
		for _, key := range a.keys {
			if !yield(key, distinct(slices.Clone(a.names[key]))) {
				return
			}
		}
	}
}

// List returns names as a part of a sentence, such as "lan, vlan1 to vlan30 and wg0".
func List(names []string) string {
	var byStem Alike[string]
	for _, name := range names {
		stem, _ := cutNumber(name)
		byStem.Add(stem, name)
	}
	var items []string
	for _, family := range byStem.All() {
		slices.SortFunc(family, func(a, b string) int { return cmp.Compare(numberOf(a), numberOf(b)) })
		for len(family) > 0 {
			run := 1
			for run < len(family) && numberOf(family[run]) == numberOf(family[0])+run {
				run++
			}
			if run >= Many {
				items = append(items, family[0]+" to "+family[run-1])
			} else {
				items = append(items, family[:run]...)
			}
			family = family[run:]
		}
	}
	if last := len(items) - 1; last > 0 {
		return strings.Join(items[:last], ", ") + " and " + items[last]
	}
	return strings.Join(items, "")
}

// cutNumber splits the number off the end of a name. A subnet's length is none.
func cutNumber(name string) (stem string, number int) {
	stem = strings.TrimRight(name, "0123456789")
	number, err := strconv.Atoi(name[len(stem):])
	if err != nil || strings.HasSuffix(stem, "/") {
		return name + " ", 0
	}
	return stem, number
}

func numberOf(name string) int {
	_, number := cutNumber(name)
	return number
}

// A relation gathers what is true between clients and sources.
type relation[K comparable] struct{ bySource Alike[keyed[K]] }

type keyed[K comparable] struct {
	key  K
	text string
}

func (r *relation[K]) add(key K, who, source string) { r.bySource.Add(keyed[K]{key, source}, who) }

// A statement says that key is true of each of who, at each source in where.
type statement[K comparable] struct {
	key   K
	who   []string
	where string
}

// statements joins the sources that have the same clients. Where many networks
// share with each other, a source's clients differ only in lacking itself.
func (r *relation[K]) statements() (list []statement[K]) {
	type clients struct {
		keyed[K]
		hasSource bool
	}
	setOf := func(key K, who []string, hasSource bool) clients {
		return clients{keyed[K]{key, strings.Join(slices.Sorted(slices.Values(who)), "\n")}, hasSource}
	}
	meshes := map[clients]int{}
	for at, who := range r.bySource.All() {
		meshes[setOf(at.key, append(who, at.text), true)]++
	}
	var sources Alike[clients]
	names := map[clients][]string{}
	for at, who := range r.bySource.All() {
		set := setOf(at.key, append(who, at.text), true)
		if meshes[set] >= Many {
			who = append(who, at.text)
		} else {
			set = setOf(at.key, who, false)
		}
		sources.Add(set, at.text)
		names[set] = who
	}
	for set, where := range sources.All() {
		s := statement[K]{set.key, names[set], List(where)}
		if set.hasSource {
			s.where += " (each on all but itself)"
		}
		list = append(list, s)
	}
	return list
}
