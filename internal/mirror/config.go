package mirror

import (
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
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
	// Catalogs is shared by the mirrors of one source. If nil, this one has its own.
	Catalogs *catalog.Pool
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
}

// A Zone is where the devices of one link or remote have their names.
type Zone struct {
	Domain, HostDomain wire.Name
	// DroppedKeys are missing from its TXT records.
	DroppedKeys []string
}

func (f Feed) hasAllTypes() bool { return slices.Contains(f.Types, dnssd.AllTypes) }

func (f Feed) includes(serviceType string) bool {
	return slices.Contains(f.Types, serviceType) || f.hasAllTypes() && !dnssd.StaysOnLink(serviceType)
}

// zonesOf returns the zones that hold a feed's devices.
func (c *Config) zonesOf(f Feed) (zones []Zone) {
	for _, z := range c.Zones {
		if !z.Domain.Equal(c.Own) && (z.Domain.Equal(f.From) || slices.ContainsFunc(f.Members, z.Domain.Equal)) {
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
		return zone, name, true // in the bytes that all mirrors share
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
