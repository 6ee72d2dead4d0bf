package bridge

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A scope holds the views of all clients that see a zone alike.
type scope struct {
	scopeKey
	bridge         *Bridge // sources read it without the lock, and a reload changes layout
	layout         *layout
	grant          access.Grant
	restricted     bool // the grant hides something
	filtersDevices bool
	browsed        smallmap.Map[wire.Name, struct{}] // types in which it has seen services
	survey         *survey                           // nil unless the grant filters devices, opens the firewall or wakes some
	members        []*scope                          // of a merge
	views          map[viewKey]*view
}

type scopeKey struct {
	origin *origin
	merge  *zone  // set in place of origin
	class  string // the grant's key, or for a merge the client's class
	realms string // a byte for each: inRealm or notInRealm
	spelt  string // the hosts that are believed whatever they claim, separated by spaces
	source.Relay
	// passive views show what is known already and cause no queries.
	passive bool
	// opens is set if the firewall follows what its clients see.
	opens bool
	// standIn, if valid, is given in place of every host's addresses.
	standIn netip.Addr
	// link is the clients' interface, if the zone has own hosts and they are on other machines.
	link string
}

const (
	notInRealm = "0"
	inRealm    = "1"
)

// scopeOf returns how client sees o, or nil if it sees nothing.
func (l *layout) scopeOf(o *origin, client lookup.Client, passive bool) *scope {
	grant := l.classes.Machine.Decide(o.rules, client)
	if grant.IsNothing() {
		return nil
	}
	key := l.scopeKeyOf(o, &grant, client)
	key.passive = passive
	s := l.intern(key)
	s.grant, s.restricted = grant, !grant.IsEverything()
	s.filtersDevices = grant.FiltersDevices()
	if s.filtersDevices || s.opens || s.restricted && grant.Wakes() {
		s.survey = l.bridge.surveys[o.Domain.Fold()]
	}
	return s
}

func (l *layout) scopeKeyOf(o *origin, grant *access.Grant, client lookup.Client) scopeKey {
	key := scopeKey{origin: o, class: grant.Key(), standIn: grant.StandIn()}
	key.opens = grant.Opens() && l.Survey.Firewall != nil && !key.standIn.IsValid()
	if link := l.classes.Machine.LinkOf(client); o.HasOwnHosts && !l.hasAddress(link, netip.Addr.IsLoopback) {
		key.link = link
	}
	spelt := grant.SpeltHosts()
	if client.Role == lookup.WholeLink {
		spelt = slices.Concat(spelt, o.SpeltHosts[client.Interface])
	}
	key.spelt = dnssd.Fold(strings.Join(spelt, " "))
	if o.Remote {
		key.Relay = relayOf(client)
	} else if client.Purpose == lookup.Copy || client.Purpose == surveying {
		key.Purpose = client.Purpose
	}
	for _, realm := range l.Realms {
		if l.classes.Machine.IsWithin(client, realm.Clients) {
			key.realms += inRealm
		} else {
			key.realms += notInRealm
		}
	}
	return key
}

func (s *scope) isSurveying() bool { return s.Purpose == surveying }

func relayOf(client lookup.Client) source.Relay {
	return source.Relay{Hops: client.Hops, Purpose: client.Purpose}
}

// watch follows a question in the source's own names.
func (s *scope) watch(q wire.Question, options source.Options) source.Watch {
	options.Relay = s.Relay
	if s.isSurveying() {
		options.Purpose = lookup.Look
	}
	return s.origin.sources.Watch(q, options)
}

// mergeScopeOf returns a scope with those members of z that client sees.
func (l *layout) mergeScopeOf(z *zone, client lookup.Client, passive bool) *scope {
	key := scopeKey{merge: z, class: string(l.classes.AppendClass(nil, client)), Relay: relayOf(client), passive: passive}
	if s := l.scopes[key]; s != nil {
		return s
	}
	s := l.intern(key)
	for _, o := range z.members {
		if member := l.scopeOf(o, client, passive); member != nil {
			s.members = append(s.members, member)
		}
	}
	return s
}

func (l *layout) intern(key scopeKey) *scope {
	s := l.scopes[key]
	if s == nil {
		s = &scope{scopeKey: key, bridge: l.bridge, layout: l, views: map[viewKey]*view{}}
		l.scopes[key] = s
	}
	return s
}

// Sight returns a text that is the same for two clients only if they get the
// same answers in the domain of a zone or merge, until the next Configure.
func (b *Bridge) Sight(domain wire.Name, client lookup.Client) string {
	b.mu.Lock()
	defer b.mu.Unlock()
	z := b.layout.zoneOf(domain)
	if z == nil {
		return ""
	}
	origins := z.members
	if z.origin != nil {
		origins = []*origin{z.origin}
	}
	var sight []byte
	for _, o := range origins {
		if s := b.layout.scopeOf(o, client, true); s != nil {
			sight = fmt.Appendf(sight, "%s %s %s %v %v %s", s.class, s.realms, s.spelt, s.Relay, s.standIn, s.link)
		}
		sight = append(sight, ';')
	}
	return string(sight)
}
