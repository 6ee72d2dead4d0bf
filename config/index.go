package config

import (
	"path"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/wire"
)

// A patternIndex finds the first of many patterns that matches a name. It tries
// only those whose literal beginning the name shares.
type patternIndex struct {
	patterns []string
	byPrefix map[string][]int
}

func indexPatterns(patterns []string) patternIndex {
	x := patternIndex{patterns, map[string][]int{}}
	for i, prefix := range patterns {
		if end := strings.IndexAny(prefix, `*?[\`); end >= 0 {
			prefix = prefix[:end]
		}
		x.byPrefix[prefix] = append(x.byPrefix[prefix], i)
	}
	return x
}

// first returns -1 if no pattern matches.
func (x patternIndex) first(name string) int {
	first := -1
	for end := range len(name) + 1 {
		for _, i := range x.byPrefix[name[:end]] {
			if first >= 0 && i > first {
				break
			}
			if matched, _ := path.Match(x.patterns[i], name); matched {
				first = i
			}
		}
	}
	return first
}

// A linkIndex finds a link by its interface or its domain.
type linkIndex struct {
	links       []Link
	patterns    patternIndex
	hasPatterns bool
	byInterface map[string]Link
	// byDomain has the links that are no patterns, filled in, by folded domain.
	byDomain map[wire.Name]Link
}

func indexLinks(links []Link) linkIndex {
	x := linkIndex{links: links, byInterface: map[string]Link{}, byDomain: map[wire.Name]Link{}}
	var interfaces []string
	for _, template := range links {
		interfaces = append(interfaces, template.Interface)
		if _, repeated := x.byInterface[template.Interface]; repeated {
			continue
		}
		x.byInterface[template.Interface] = template
		l, err := template.For(template.Interface)
		_, taken := x.byDomain[l.Domain.Fold()]
		if template.IsPattern() {
			x.hasPatterns = true
		} else if err == nil && !taken {
			x.byDomain[l.Domain.Fold()] = l
		}
	}
	x.patterns = indexPatterns(interfaces)
	return x
}

// allLinks indexes the links that are written and those that shares imply.
func (c *Config) allLinks() linkIndex { return indexLinks(slices.Concat(c.Links, c.ImpliedLinks())) }

// linkOf returns the link that names an interface, or else the first pattern
// that matches it.
func (x linkIndex) linkOf(iface string) (Link, bool) {
	l, named := x.byInterface[iface]
	if named || isPattern(iface) || !looksLikeInterface(iface) {
		return l, named
	}
	if i := x.patterns.first(iface); i >= 0 {
		return x.links[i], true
	}
	return Link{}, false
}

// domainOf returns the domain of an interface that has a link.
func (x linkIndex) domainOf(iface string) (domain wire.Name, ok bool) {
	template, ok := x.linkOf(iface)
	if !ok || isPattern(iface) {
		return wire.Name{}, false
	}
	l, err := template.For(iface)
	return l.Domain, err == nil
}

// withDomain returns the link that has a domain, filled in for its interface, or
// the zero Link. A link that names its interface comes before the first pattern.
func (x linkIndex) withDomain(domain wire.Name) Link {
	best, named := x.byDomain[domain.Fold()]
	if named || !x.hasPatterns {
		return best
	}
	bestPlace := len(x.links)
	for _, iface := range interfacesIn(domain) {
		place := x.patterns.first(iface)
		if place < 0 || place >= bestPlace || !x.links[place].IsPattern() {
			continue
		}
		template, found := x.linkOf(iface)
		if l, err := template.For(iface); found && err == nil && l.Domain.Equal(domain) {
			best, bestPlace = l, place
		}
	}
	return best
}

// A domainSet holds folded domains, in which "*" may stand for an interface.
type domainSet struct {
	list     []wire.Name
	patterns patternIndex
	exact    map[wire.Name]bool
	// above has the names that lie above any of the domains.
	above map[wire.Name]bool
}

func newDomainSet(list []wire.Name) domainSet {
	s := domainSet{list: list, exact: map[wire.Name]bool{}, above: map[wire.Name]bool{}}
	var patterns []string
	for _, domain := range list {
		patterns = append(patterns, domain.String())
		s.exact[domain] = true
		for !domain.IsRoot() {
			_, domain = domain.Cut()
			s.above[domain] = true
		}
	}
	s.patterns = indexPatterns(patterns)
	return s
}

func (s domainSet) has(domain wire.Name) bool {
	return s.exact[domain.Fold()] || s.patterns.first(domain.Fold().String()) >= 0
}

// hasBelow reports whether from is a wildcard, as in a [Merge], that includes any
// of the domains.
func (s domainSet) hasBelow(from wire.Name) bool {
	first, parent := from.Cut()
	return first == "*" && s.above[parent.Fold()]
}

// examples returns a few of the domains, for a message.
func (s domainSet) examples() []wire.Name { return s.list[:min(len(s.list), 8)] }
