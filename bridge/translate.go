package bridge

import (
	"strings"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// An origin is a Zone with its defaults filled in. It translates names between
// its source and its clients (RFC 8766 §5.5).
type origin struct {
	Zone
	sources source.List
	rules   []access.Rule
	spelt   map[string]bool // the hosts that are spelt out for all clients
}

func newOrigin(z Zone) *origin {
	if z.HostDomain.IsRoot() {
		z.HostDomain = z.Domain
	}
	o := &origin{Zone: z, sources: sourcesOf(z), spelt: map[string]bool{}}
	for _, host := range z.SpeltHosts[""] {
		o.spelt[dnssd.Fold(host)] = true
	}
	for _, r := range z.Rules {
		o.rules = append(o.rules, access.Rule(r))
	}
	return o
}

// domainOf returns which of o's two domains a client's name is in.
func (o *origin) domainOf(name wire.Name) (wire.Name, bool) {
	inDomain, inHosts := name.Within(o.Domain), name.Within(o.HostDomain)
	if inDomain && (!inHosts || o.Domain.Len() >= o.HostDomain.Len()) {
		return o.Domain, true
	}
	return o.HostDomain, inHosts
}

// toSource returns the name under which the source knows a client's name.
func (o *origin) toSource(name wire.Name) (wire.Name, bool) {
	if domain, ok := o.domainOf(name); ok && !o.Remote {
		return name.Rebase(domain, dnssd.Local)
	}
	return name, true
}

// fromSource translates a record that answers a question about asked. It fails
// if a name grows too long, or for an address that the stand-in may not replace.
func (s *scope) fromSource(r wire.Record, asked wire.Name) (wire.Record, bool) {
	r, ok := s.translateNames(r, asked)
	if ok && s.standIn.IsValid() && isAddressType(r.Type) {
		return s.withStandIn(r)
	}
	return r, ok
}

func (s *scope) translateNames(r wire.Record, asked wire.Name) (wire.Record, bool) {
	o := s.origin
	if r.Type == dns.TypeTXT && !s.isSurveying() { // a filter may need a name that is dropped
		r = dnssd.DropKeys(r, o.DropTXTKeys)
	}
	if o.Remote {
		return r, true
	}
	domain, forward := o.domainOf(asked)
	if forward {
		var ok bool
		r.Name, ok = r.Name.Rebase(dnssd.Local, domain)
		if !ok {
			return r, false
		}
	}
	if r.Type == dns.TypeTXT && s.Purpose != lookup.Copy { // a copy is in .local again
		return dnssd.RewriteURLs(r, o.urlHost), true
	}
	return r.MapNames(func(name wire.Name) (wire.Name, bool) {
		switch parsed, isLocal := dnssd.Parse(name, dnssd.Local); {
		case !isLocal:
			return name, true
		case r.Type == dns.TypeSRV || parsed.Shape == dnssd.Host:
			return name.Rebase(dnssd.Local, o.HostDomain)
		}
		return name.Rebase(dnssd.Local, domain)
	})
}

func (o *origin) urlHost(host string) (string, bool) {
	const suffix = ".local"
	if !strings.HasSuffix(dnssd.Fold(host), suffix) {
		return "", false
	}
	return host[:len(host)-len(suffix)] + "." + dnssd.URLHost(o.HostDomain), true
}

// parse takes apart a client's name. A service may be in any domain, because a
// PTR may point anywhere. ours says whether the name is in one of o's.
func (o *origin) parse(name wire.Name) (parsed dnssd.Name, ours bool) {
	domain, ours := o.serviceDomainOf(name)
	parsed, _ = dnssd.Parse(name, domain)
	return parsed, ours
}

// serviceDomainOf returns the domain that follows the type in name. Another proxy
// may have a subdomain for each of its links.
func (o *origin) serviceDomainOf(name wire.Name) (domain wire.Name, ours bool) {
	domain, ours = o.domainOf(name)
	if !ours {
		domain, _ = dnssd.DomainOf(name)
	} else if o.Remote {
		domain = dnssd.DomainBelow(name, domain)
	}
	return domain, ours
}

// isJunk reports whether a translated record points at nothing that can exist,
// or is of a type that only the zone may have (RFC 8766 §6.3).
func (o *origin) isJunk(r wire.Record) bool {
	target, _ := r.Target()
	switch r.Type {
	case dns.TypeSRV:
		_, parent := target.Cut()
		return parent.IsRoot() || target.Equal(o.HostDomain)
	case dns.TypePTR:
		owner, _ := o.parse(r.Name)
		pointee, ours := o.parse(target)
		switch owner.Shape {
		case dnssd.Types:
			isList := pointee.Shape == dnssd.Type || pointee.Shape == dnssd.Subtype && owner.IsLists()
			return !isList || !ours
		case dnssd.Type, dnssd.Subtype:
			return pointee.Shape != dnssd.Instance || !ours && !hasDomain(target)
		}
	}
	return !canOwn(dnssd.Host, r.Type)
}

// hasDomain reports whether a service's name goes on after its type.
func hasDomain(service wire.Name) bool {
	domain, _ := dnssd.DomainOf(service)
	return !domain.IsRoot()
}
