package bridge

import (
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A scope holds the views of all clients that see a zone alike.
type scope struct {
	scopeKey
	layout  *layout
	rules   []*Rule                           // all must permit; with none, everything is visible
	browsed smallmap.Map[wire.Name, struct{}] // types in which it has seen services
	members []*scope                          // of a merge
	views   map[viewKey]*view
}

type scopeKey struct {
	origin *origin
	ruled  string // the indexes of rules
	merge  *zone  // set in place of origin
	seen   string // one byte per realm, or for a merge per audience: the client's membership
	hops   uint8
	// passive views show what is known already and cause no queries.
	passive bool
}

// scopeOf returns how client sees o, or nil if it sees nothing.
func (l *layout) scopeOf(o *origin, client lookup.Client, passive bool) *scope {
	key := scopeKey{origin: o, passive: passive}
	// A subnet is also bound by the earlier rules for parts of it.
	var rules []*Rule
	matched := len(o.Rules) == 0
	for i := 0; i < len(o.Rules) && !matched; i++ {
		if rule := &o.Rules[i]; rule.restricts() && client.Overlaps(rule.Clients) {
			rules, key.ruled = append(rules, rule), key.ruled+strconv.Itoa(i)+" "
		}
		matched = client.In(o.Rules[i].Clients)
	}
	if !matched || slices.ContainsFunc(rules, func(r *Rule) bool { return r.Services != nil && len(r.Services) == 0 }) {
		return nil
	}
	if o.Remote {
		key.hops = client.Hops
	}
	for _, realm := range l.Realms {
		key.seen += string(membership(client, realm.Clients))
	}
	s := l.intern(key)
	s.rules = rules
	return s
}

func (l *layout) mergeScopeOf(z *zone, client lookup.Client, passive bool) *scope {
	key := scopeKey{merge: z, hops: client.Hops, passive: passive}
	for _, audience := range l.audiences {
		key.seen += string(membership(client, audience))
	}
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
		s = &scope{scopeKey: key, layout: l, views: map[viewKey]*view{}}
		l.scopes[key] = s
	}
	return s
}

// Degrees of membership.
const (
	outside = iota
	inside
	partly
)

func membership(client lookup.Client, clients []netip.Prefix) byte {
	switch {
	case client.In(clients):
		return inside
	case client.Overlaps(clients):
		return partly
	}
	return outside
}

func (s *scope) restricted() bool { return len(s.rules) > 0 }

// listedTypes returns the only types that the scope can see, or nil.
func (s *scope) listedTypes() []string {
	for _, rule := range s.rules {
		if rule.Services != nil {
			return rule.Services
		}
	}
	return nil
}

func (r *Rule) restricts() bool {
	return r.Services != nil || r.Instances != nil || len(r.DenyServices)+len(r.DenyInstances) > 0
}

// Permits reports whether r shows the instance of a service type. An empty
// instance stands for the type itself.
func (r *Rule) Permits(serviceType, instance string) bool {
	if r.Services != nil && !slices.Contains(r.Services, serviceType) || slices.Contains(r.DenyServices, serviceType) {
		return false
	}
	return instance == "" || (r.Instances == nil || matchesAny(r.Instances, instance)) && !matchesAny(r.DenyInstances, instance)
}

// Slashes and brackets are common in instance names and mean nothing there.
var (
	literalPattern = strings.NewReplacer(`\`, `\\`, `[`, `\[`, "/", "\x00")
	literalText    = strings.NewReplacer("/", "\x00")
)

func matchesAny(patterns []string, text string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		matched, _ := path.Match(literalPattern.Replace(strings.ToLower(pattern)), literalText.Replace(strings.ToLower(text)))
		return matched
	})
}

// permits is the one decision on service names. Hosts have no rule of their
// own: they show while a visible service vouches for them.
func (s *scope) permits(name dnssd.Name) bool {
	switch name.Shape {
	case dnssd.Type, dnssd.Subtype:
		name.Label = ""
	case dnssd.Instance:
	default:
		return true
	}
	return !slices.ContainsFunc(s.rules, func(r *Rule) bool { return !r.Permits(name.Type, name.Label) })
}

func (s *scope) suppresses() bool { return !s.origin.KeepUnusable }

// usable reports whether the scope's clients can reach addr (RFC 8766 §5.5.2).
func (s *scope) usable(addr netip.Addr) bool {
	within := func(p netip.Prefix) bool { return p.Contains(addr) }
	switch addr = addr.Unmap(); {
	case !s.suppresses():
		return true
	case addr.IsLoopback():
		return s.origin.Remote || slices.ContainsFunc(s.origin.Subnets, within)
	case !addr.IsGlobalUnicast():
		return false
	}
	fenced := false
	for i, realm := range s.layout.Realms {
		if slices.ContainsFunc(realm.Networks, within) {
			if s.seen[i] == inside {
				return true
			}
			fenced = true
		}
	}
	return !fenced
}

// A condition is what a record waits for: the view that must not be empty.
type condition struct {
	key viewKey
	set bool
}

func needs(kind viewKind, name wire.Name, rrtype uint16) condition {
	return condition{viewKey{wire.Question{Name: name, Type: rrtype}, kind}, true}
}

// judge decides whether a translated record may show, and on what condition.
func (s *scope) judge(r wire.Record) (c condition, allowed bool) {
	o := s.origin
	if addr, ok := r.Addr(); ok && !s.usable(addr) || o.isJunk(r) {
		return c, false
	}
	target, _ := r.Target()
	if addr, ok := dnssd.ReverseAddr(r.Name); ok {
		if s.restricted() {
			c = s.vouchedFor(target)
		}
		return c, s.usable(addr)
	}
	owner, _ := o.parse(r.Name)
	pointee, ours := o.parse(target)
	// Upstream has hidden a remote zone's unusable services already.
	verify := ours && s.suppresses() && (!o.Remote || len(s.layout.Realms) > 0)
	switch {
	case s.restricted() && (owner.Shape == dnssd.Host || isAddressType(r.Type)):
		return s.vouchedFor(r.Name), true
	case !s.permits(owner):
		return c, false
	case r.Type == dns.TypeSRV && verify:
		return needs(addressesView, target, 0), true
	case r.Type != dns.TypePTR || owner.Shape == dnssd.Host:
		return c, true
	case owner.Shape == dnssd.Types && s.restricted():
		return needs(answersView, target, dns.TypePTR), s.permits(pointee)
	case pointee.Shape == dnssd.Instance && (verify || ours && s.restricted()):
		c = needs(answersView, target, dns.TypeSRV)
	}
	return c, s.permits(pointee)
}

func (s *scope) vouchedFor(host wire.Name) condition {
	// A host is the same host in both domains.
	if domain, ours := s.origin.domainOf(host); ours {
		host, _ = host.Rebase(domain, s.origin.HostDomain)
	}
	return needs(vouchersView, host, 0)
}

func (s *scope) vouches(host wire.Name) bool {
	vouchers := s.views[viewKey{s.vouchedFor(host).key.Fold(), vouchersView}]
	return vouchers != nil && vouchers.visible > 0
}

func isAddressType(rrtype uint16) bool { return rrtype == dns.TypeA || rrtype == dns.TypeAAAA }
