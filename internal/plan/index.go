package plan

import (
	"net/netip"
	"path"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/wire"
)

// An index finds the parts of a [Plan] without a scan. Its domains are folded.
// Only [Make] writes to it.
type index struct {
	// linkByInterface and linkByDomain have places in Links.
	linkByInterface map[string]int
	linkByDomain    map[wire.Name]int
	// zoneByDomain has places in Bridge.Zones.
	zoneByDomain map[wire.Name]int
	// merged has the members of each merge.
	merged   map[wire.Name][]wire.Name
	declared map[wire.Name]bool
	// outlying has an entry for each remote that a feed takes from. See withOutlying.
	outlying map[wire.Name][]wire.Name
	// titles name joins and imports for people.
	titles map[wire.Name]string
	// subnets has an entry for each interface that exists now.
	subnets map[string][]netip.Prefix
	// mirrored has the Feeds that go by multicast, by target.
	mirrored map[string][]Feed
	// written has the rules of each of Bridge.Zones, and denied the words in deny.
	written [][]writtenRule
	denied  []string
	// accounts works them out when they are first wanted.
	accounts func() []*account
}

func newIndex() index {
	return index{
		linkByInterface: map[string]int{}, linkByDomain: map[wire.Name]int{}, zoneByDomain: map[wire.Name]int{},
		merged: map[wire.Name][]wire.Name{}, declared: map[wire.Name]bool{},
		outlying: map[wire.Name][]wire.Name{}, titles: map[wire.Name]string{},
		subnets: map[string][]netip.Prefix{}, mirrored: map[string][]Feed{},
	}
}

// A byInterface holds values under the names of interfaces. The zero value is
// empty. All must be added before the first search.
type byInterface[T any] struct {
	names  []string
	values []T
	// found has the values of each name, and of each pattern that has been tried.
	found map[string][]T
}

func (b *byInterface[T]) add(name string, value T) {
	if b.found == nil {
		b.found = map[string][]T{}
	}
	b.names, b.values = append(b.names, name), append(b.values, value)
	if isLiteral(name) {
		b.found[name] = append(b.found[name], value)
	}
}

// matching returns the values for a name or a pattern, in the order in which they
// were added. The caller must not change them.
func (b *byInterface[T]) matching(pattern string) []T {
	values, known := b.found[pattern]
	if known || isLiteral(pattern) || len(b.names) == 0 {
		return values
	}
	for i, name := range b.names {
		if matches(pattern, name) {
			values = append(values, b.values[i])
		}
	}
	b.found[pattern] = values
	return values
}

func matches(pattern, name string) bool {
	matched, _ := path.Match(pattern, name)
	return matched && isPrivate(name) == isPrivate(pattern)
}

// isPrivate is true of a join's own interface, also another process's. A pattern
// such as "*" must not take it, as that would pass the other home's devices on.
func isPrivate(name string) bool { return strings.HasPrefix(name, config.PrivatePrefix) }

// isLiteral reports whether a pattern matches only itself.
func isLiteral(pattern string) bool { return !strings.ContainsAny(pattern, `*?[\`) }

// A byPrefix holds values under networks. The zero value is empty.
type byPrefix[T any] struct {
	values map[netip.Prefix][]T
	// lengths are those of the networks, in order.
	lengths []int
}

func (b *byPrefix[T]) add(prefix netip.Prefix, value T) {
	if b.values == nil {
		b.values = map[netip.Prefix][]T{}
	}
	b.values[prefix.Masked()] = append(b.values[prefix.Masked()], value)
	if i, found := slices.BinarySearch(b.lengths, prefix.Bits()); !found {
		b.lengths = slices.Insert(b.lengths, i, prefix.Bits())
	}
}

// around returns the values of the network of that length that holds all of subnet.
func (b *byPrefix[T]) around(subnet netip.Prefix, length int) []T {
	if length > subnet.Bits() {
		return nil
	}
	return b.values[netip.PrefixFrom(subnet.Addr(), length).Masked()]
}

// holding returns the values of every network that holds all of subnet.
func (b *byPrefix[T]) holding(subnet netip.Prefix) (values []T) {
	for _, length := range b.lengths {
		values = append(values, b.around(subnet, length)...)
	}
	return values
}

// narrowest is holding for only the smallest such network.
func (b *byPrefix[T]) narrowest(subnet netip.Prefix) []T {
	for _, length := range slices.Backward(b.lengths) {
		if values := b.around(subnet, length); len(values) > 0 {
			return values
		}
	}
	return nil
}

// distinctBy keeps the first item with each key, in place.
func distinctBy[T any, K comparable](list []T, key func(T) K) []T {
	seen := map[K]bool{}
	return slices.DeleteFunc(list, func(item T) bool {
		repeated := seen[key(item)]
		seen[key(item)] = true
		return repeated
	})
}

func distinct(texts []string) []string {
	return distinctBy(texts, func(text string) string { return text })
}

func setOf[T comparable](list []T) map[T]bool {
	set := make(map[T]bool, len(list))
	for _, item := range list {
		set[item] = true
	}
	return set
}
