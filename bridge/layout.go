package bridge

import (
	"cmp"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A layout is a Config arranged for looking names up.
type layout struct {
	Config
	bridge     *Bridge
	zones      map[wire.Name]*zone // by folded apex
	enumerated map[wire.Name]bool  // folded domains that have enumeration records
	classes    access.Classifier
	scopes     map[scopeKey]*scope
	fixed      *scope // holds the views of administrative names
}

// A zone is what lies under one SOA. At most one of its pointers is set; with
// none it has only administrative names.
type zone struct {
	apex    wire.Name
	origin  *origin
	reverse []reverseRange // longest prefix first
	members []*origin
	server  *Server
	// enumeration is set if the zone exists only for domain enumeration.
	enumeration bool
}

type reverseRange struct {
	prefix netip.Prefix
	origin *origin
}

// newLayout takes over from former, which may be nil, all that has not changed.
func newLayout(b *Bridge, config Config, former *layout) *layout {
	config.QueryWait = cmp.Or(config.QueryWait, 1500*time.Millisecond)
	config.Questions, config.ClientQuestions = cmp.Or(config.Questions, 8192), cmp.Or(config.ClientQuestions, 1024)
	if config.Mailbox.IsRoot() {
		config.Mailbox, _ = config.Self.Name.Child("hostmaster")
	}
	l := &layout{Config: config, bridge: b, zones: map[wire.Name]*zone{}, enumerated: map[wire.Name]bool{}, scopes: map[scopeKey]*scope{}}
	l.fixed = &scope{bridge: b, layout: l}
	subnets := slices.Clone(config.Enumeration.Subnets)
	if former != nil && !reflect.DeepEqual(former.Realms, config.Realms) {
		former = nil // every view depends on those
	}
	for _, z := range config.Zones {
		o := former.unchangedOrigin(z)
		if o == nil {
			o = newOrigin(z)
		}
		l.addOrigin(o)
		subnets = append(subnets, z.Subnets...)
	}
	for _, m := range config.Merges {
		merge := l.zone(m.Domain)
		merge.members, l.enumerated[m.Domain.Fold()] = []*origin{}, true
		for _, from := range m.From {
			if z := l.zones[from.Fold()]; z != nil && z.origin != nil {
				merge.members = append(merge.members, z.origin)
			}
		}
	}
	l.zone(config.Self.Name).server = &l.Self
	for i, peer := range l.Peers {
		if len(peer.Addresses) > 0 {
			l.zone(peer.Name).server = &l.Peers[i]
		}
	}
	for _, domain := range config.Enumeration.Domains {
		l.enumerateUnder(domain)
	}
	for _, subnet := range subnets {
		l.enumerateUnder(wire.ReverseName(subnet.Masked().Addr())) // RFC 6763 §11
	}
	l.classify()
	if former != nil {
		l.adoptScopes(former)
	}
	return l
}

func (l *layout) zone(apex wire.Name) *zone {
	z := l.zones[apex.Fold()]
	if z == nil {
		z = &zone{apex: apex}
		l.zones[apex.Fold()] = z
	}
	return z
}

func (l *layout) addOrigin(o *origin) {
	l.zone(o.HostDomain).origin = o
	l.zone(o.Domain).origin = o
	l.enumerated[o.Domain.Fold()], l.enumerated[o.HostDomain.Fold()] = true, true
	for _, prefix := range o.Reverse {
		for _, apex := range dnssd.ReverseZones(prefix) {
			z := l.zone(apex)
			z.reverse = append(z.reverse, reverseRange{prefix, o})
			slices.SortStableFunc(z.reverse, func(a, b reverseRange) int { return b.prefix.Bits() - a.prefix.Bits() })
		}
	}
}

// enumerateUnder claims as little of someone else's domain as it can.
func (l *layout) enumerateUnder(domain wire.Name) {
	l.enumerated[domain.Fold()] = true
	if apex, err := dnssd.Join(dnssd.EnumerationPrefix, domain); err == nil && l.zoneOf(domain) == nil {
		l.zone(apex).enumeration = true
	}
}

// classify has the classes tell apart all clients that get different answers.
func (l *layout) classify() {
	l.classes.Machine = access.NewMachine(l.Interfaces)
	for _, z := range l.Zones {
		l.classes.AddRules(l.zones[z.Domain.Fold()].origin.rules)
		if z.HasOwnHosts {
			l.classes.AddLinks()
		}
	}
	for _, realm := range l.Realms {
		l.classes.AddNetworks(realm.Clients)
	}
	if len(l.Enumeration.Omit) > 0 {
		l.classes.AddLinks()
	}
}

// zoneOf returns the closest zone that encloses name, or nil.
func (l *layout) zoneOf(name wire.Name) *zone {
	for name = name.Fold(); !name.IsRoot(); _, name = name.Cut() {
		if z := l.zones[name]; z != nil {
			return z
		}
	}
	return nil
}

// A ZoneInfo describes a zone for those who delegate or forward it.
type ZoneInfo struct {
	Apex wire.Name
	// Servers are its name servers, this proxy first.
	Servers []wire.Name
	// IsServer is set if the zone is only the name of a proxy.
	IsServer bool
	// Remote is the [Zone.Domain] of a zone that comes from another proxy, and
	// otherwise the root.
	Remote wire.Name
}

// Served returns the zones that c makes a bridge serve, sorted by name.
func (c Config) Served() []ZoneInfo {
	l := newLayout(nil, c, nil)
	var zones []ZoneInfo
	for _, z := range l.zones {
		info := ZoneInfo{Apex: z.apex, IsServer: z.server != nil}
		if z.origin != nil && z.origin.Remote {
			info.Remote = z.origin.Domain
		}
		for _, server := range l.serversOf(z) {
			info.Servers = append(info.Servers, server.Name)
		}
		zones = append(zones, info)
	}
	slices.SortFunc(zones, func(a, b ZoneInfo) int { return cmp.Compare(a.Apex.String(), b.Apex.String()) })
	return zones
}

func (l *layout) partyOf(client lookup.Client) fair.Party { return l.classes.Machine.PartyOf(client) }
