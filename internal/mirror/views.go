package mirror

import (
	"cmp"
	"crypto/sha256"
	"maps"
	"slices"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// views is how a mirror looks at its feeds. Feeds that have a zone in common
// have one view, so that each service is reported by one.
type views struct {
	all    []*catalog.View
	ofFeed []*catalog.View // in the order of Config.Feeds
}

func (v views) close() {
	for _, view := range v.all {
		view.Close()
	}
}

func (v views) areSound() bool {
	return !slices.ContainsFunc(v.all, func(view *catalog.View) bool { return !view.IsSound() })
}

// changes is [catalog.View.Changes] for all the views.
func (v views) changes() (all catalog.Changes, areSound bool) {
	for _, view := range v.all {
		changes, isSound := view.Changes()
		if !isSound {
			return catalog.Changes{}, false
		}
		all.Services, all.Hosts = append(all.Services, changes.Services...), append(all.Hosts, changes.Hosts...)
	}
	return all, true
}

// openViews returns views that follow the feeds' listed types.
func (m *Mirror) openViews() (opened views) {
	pool := cmp.Or(m.config.Catalogs, new(catalog.Pool))
	opened.ofFeed = make([]*catalog.View, len(m.config.Feeds))
	layout := m.zones.digest()
	for _, group := range groupFeeds(m.config.Feeds) {
		view := pool.Open(m.source, m.zones.scope(group.domains, layout), m.config.Client, m.inbox.signal)
		opened.all = append(opened.all, view)
		for _, i := range group.feeds {
			opened.ofFeed[i] = view
			browseListedTypes(view, m.config.Feeds[i])
		}
	}
	return opened
}

func browseListedTypes(view *catalog.View, feed Feed) {
	for _, serviceType := range feed.Types {
		if list, err := dnssd.Join(serviceType, feed.From); err == nil && serviceType != dnssd.AllTypes {
			view.Browse(list)
		}
	}
}

// A feedGroup is feeds that are connected by the domains that they draw on.
type feedGroup struct {
	feeds   []int       // by index
	domains []wire.Name // folded, sorted
}

// groupFeeds returns the groups in the order of their first feeds.
func groupFeeds(feeds []Feed) (groups []feedGroup) {
	for i, feed := range feeds {
		joined := feedGroup{[]int{i}, []wire.Name{feed.From.Fold()}}
		for _, member := range feed.Members {
			joined.domains = append(joined.domains, member.Fold())
		}
		apart := groups[:0]
		for _, g := range groups {
			if slices.ContainsFunc(g.domains, joined.has) {
				joined = feedGroup{append(g.feeds, joined.feeds...), append(g.domains, joined.domains...)}
			} else {
				apart = append(apart, g)
			}
		}
		slices.SortFunc(joined.domains, wire.Name.Compare)
		joined.domains = slices.Compact(joined.domains)
		apart = append(apart, joined)
		groups = apart
	}
	slices.SortFunc(groups, func(a, b feedGroup) int { return slices.Min(a.feeds) - slices.Min(b.feeds) })
	return groups
}

func (g feedGroup) has(domain wire.Name) bool { return slices.Contains(g.domains, domain) }

// A zoneIndex has each zone under its Domain and its HostDomain, folded.
type zoneIndex map[wire.Name]*Zone

func indexZones(zones []Zone) zoneIndex {
	index := zoneIndex{}
	for i := range zones {
		for _, domain := range []wire.Name{zones[i].Domain.Fold(), zones[i].HostDomain.Fold()} {
			index[domain] = cmp.Or(index[domain], &zones[i])
		}
	}
	return index
}

// closest returns the zone that name is in, if any, and by which domain.
func (x zoneIndex) closest(name wire.Name) (zone *Zone, domain wire.Name) {
	for domain = name.Fold(); !domain.IsRoot(); _, domain = domain.Cut() {
		if x[domain] != nil {
			return x[domain], domain
		}
	}
	return nil, wire.Name{}
}

// digest is the same for indexes that put names in the same zones.
func (x zoneIndex) digest() string {
	var text []byte
	for _, domain := range slices.SortedFunc(maps.Keys(x), wire.Name.Compare) {
		text = x[domain].Domain.Append(domain.Append(text))
	}
	sum := sha256.Sum256(text)
	return string(sum[:])
}

// scope describes some folded domains. digest is that of x.
func (x zoneIndex) scope(domains []wire.Name, digest string) catalog.Scope {
	key := []byte(digest)
	for _, domain := range domains {
		key = domain.Append(key)
	}
	return catalog.Scope{Key: string(key), Domains: domains, IsElsewhere: func(name wire.Name) bool {
		zone, _ := x.closest(name)
		// A merge is no zone, and its domain may lie within one.
		domain, _ := dnssd.DomainOf(name)
		return zone != nil && !slices.Contains(domains, zone.Domain.Fold()) && !slices.Contains(domains, domain.Fold())
	}}
}
