package mirror

import (
	"cmp"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// Config says what a link is told.
type Config struct {
	// Client stands for the link in the source's rules.
	Client lookup.Client
	// Own is the link's domain, whose services need no copy.
	Own   wire.Name
	Feeds []Feed
	// Zones are all that the source has.
	Zones []Zone
	// Enumerate also answers which domains to browse (RFC 8766 §5.2.2).
	Enumerate bool
	// ReconfirmWait is how long the source takes to find that a device has left.
	ReconfirmWait time.Duration
	// Waiting is how many names, and how many lists, are followed for the link's
	// clients while nothing answers for them. The default is 512.
	Waiting int
}

// A Feed is some service types and hosts of one domain.
type Feed struct {
	From wire.Name
	// Members are the domains that From merges, if it is a merge.
	Members []wire.Name
	// Types may include [dnssd.AllTypes].
	Types []string
	// Hosts are patterns for hosts that need no service to be resolved.
	Hosts []string
	// Suffix is added to the name of every copy from the feed's zones.
	Suffix string
}

// A Zone is where the devices of one link or remote have their names.
type Zone struct {
	Domain, HostDomain wire.Name
	// DroppedKeys are missing from its TXT records.
	DroppedKeys []string
	IsRemote    bool

	suffix string // on one mirror's link
}

func (f Feed) hasAllTypes() bool { return slices.Contains(f.Types, dnssd.AllTypes) }

// Includes reports whether the feed takes a service type.
func (f Feed) Includes(serviceType string) bool {
	return slices.Contains(f.Types, serviceType) || f.hasAllTypes() && !dnssd.StaysOnLink(serviceType) && !dnssd.IsSSDP(serviceType)
}

func (f Feed) takesFrom(zone wire.Name) bool {
	return zone.Equal(f.From) || slices.ContainsFunc(f.Members, zone.Equal)
}

// zonesOf returns the zones that hold a feed's devices.
func (c *Config) zonesOf(f Feed) (zones []Zone) {
	for _, z := range c.Zones {
		if !z.Domain.Equal(c.Own) && f.takesFrom(z.Domain) {
			zones = append(zones, z)
		}
	}
	return zones
}

// locate returns the zone of a device's name, and the name within its Domain:
// on the device's link, a host and a service of one name are one name. It fails
// for a name that needs no copy.
func (m *Mirror) locate(name wire.Name) (zone *Zone, inDomain wire.Name, ok bool) {
	zone, closest := m.zones.closest(name)
	switch {
	case zone == nil || zone.Domain.Equal(m.config.Own) || name.Equal(closest):
		return nil, wire.Name{}, false
	case closest.Equal(zone.Domain) && endsWith(name, zone.Domain):
		return zone, name, true // in the source's own bytes
	}
	inDomain, ok = name.Rebase(closest, zone.Domain)
	return zone, inDomain, ok
}

// endsWith is [wire.Name.Within], sensitive to case.
func endsWith(name, domain wire.Name) bool {
	for name.Len() > domain.Len() {
		_, name = name.Cut()
	}
	return name == domain
}

// followsList reports whether a feed includes a type or subtype of a source.
func (c *Config) followsList(list wire.Name) bool {
	return slices.ContainsFunc(c.Feeds, func(f Feed) bool {
		parsed, isFeeds := dnssd.Parse(list, f.From)
		return isFeeds && f.Includes(parsed.Type)
	})
}

// lists returns those of a source that a feed follows whether or not anyone asks.
func (f Feed) lists() (lists []wire.Name) {
	if len(f.Types) == 0 {
		return nil
	}
	for _, prefix := range append(slices.Clone(f.Types), dnssd.ListsPrefix) {
		if prefix == dnssd.AllTypes {
			prefix = dnssd.TypesPrefix
		}
		if list, err := dnssd.Join(prefix, f.From); err == nil {
			lists = append(lists, list)
		}
	}
	return lists
}

// A zoneIndex has each zone under its Domain and its HostDomain, folded.
type zoneIndex map[wire.Name]*Zone

func (x zoneIndex) add(z *Zone) {
	for _, domain := range []wire.Name{z.Domain.Fold(), z.HostDomain.Fold()} {
		x[domain] = cmp.Or(x[domain], z)
	}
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
