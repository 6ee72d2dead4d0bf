package plan

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/ifwatch"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// Advice returns warnings about who sees what, each with its remedy. Unlike
// [Plan.Warnings] they may be about what is meant, so they are not for the log.
func (p *Plan) Advice(cfg *config.Config) []string {
	return slices.Concat(p.openLinkAdvice(), p.resolverAdvice(cfg), p.duplicateAdvice(), p.emptyFeedAdvice(), p.deniedTargetAdvice())
}

func (p *Plan) grant(domain wire.Name, client lookup.Client) *access.Grant {
	var rules []access.Rule
	for _, r := range p.zone(domain).Rules {
		rules = append(rules, access.Rule(r))
	}
	grant := p.Gate.Machine.Decide(rules, client)
	return &grant
}

func wholeLink(iface string) lookup.Client {
	return lookup.Client{Role: lookup.WholeLink, Interface: iface}
}

// sees reports whether a link's clients see anything in a zone or merge.
func (p *Plan) sees(iface string, domain wire.Name) bool {
	return slices.ContainsFunc(p.members(domain), func(member wire.Name) bool {
		return p.zone(member) != nil && !p.grant(member, wholeLink(iface)).IsNothing()
	})
}

func (p *Plan) subnetsOf(name string) []netip.Prefix {
	for _, iface := range p.Bridge.Interfaces {
		if iface.Name == name {
			return ifwatch.Interface{Addrs: iface.Addrs}.Subnets()
		}
	}
	return nil
}

// admits reports whether any client on an interface is served, or may be once it
// has a subnet.
func (p *Plan) admits(iface string) bool {
	subnets := p.subnetsOf(iface)
	if len(subnets) == 0 {
		return !slices.Contains(p.Gate.Deny.Interfaces, iface)
	}
	return slices.ContainsFunc(subnets, func(subnet netip.Prefix) bool {
		return p.Gate.Admits(lookup.Client{Subnet: subnet, Interface: iface})
	})
}

func isNamedGuest(iface string) bool { return strings.Contains(strings.ToLower(iface), "guest") }

// isRestricted reports whether something on another network is kept from iface.
func (p *Plan) isRestricted(iface string) bool {
	l, _ := p.link(iface)
	for _, z := range p.Bridge.Zones {
		if !z.Domain.Equal(l.Domain) && !p.grant(z.Domain, wholeLink(iface)).IsEverything() {
			return true
		}
	}
	return slices.ContainsFunc(p.FeedsTo(iface), func(f Feed) bool { return !f.Shared && !slices.Contains(f.Types, dnssd.AllTypes) })
}

// guests returns the networks that are served but seem not to be trusted: by
// interface, or else by subnet.
func (p *Plan) guests() (names []string) {
	var candidates []string
	for _, l := range p.Links {
		candidates = append(candidates, l.Interface)
	}
	for _, iface := range p.Bridge.Interfaces {
		if isNamedGuest(iface.Name) {
			candidates = append(candidates, iface.Name)
		}
	}
	for _, z := range p.Bridge.Zones {
		for _, r := range z.Rules {
			candidates = append(candidates, r.Interfaces...)
			for _, subnet := range r.Clients {
				isRouted := p.Gate.Machine.LinkOf(lookup.Client{Subnet: subnet}) == ""
				if !isRouted && !subnet.Addr().IsLoopback() {
					candidates = append(candidates, p.Gate.Machine.LinkOf(lookup.Client{Subnet: subnet}))
				} else if isRouted && filtersServices(r) && p.Gate.Admits(lookup.Client{Subnet: subnet}) {
					names = withName(names, subnet.String())
				}
			}
		}
	}
	for _, iface := range candidates {
		if p.admits(iface) && (isNamedGuest(iface) || p.isRestricted(iface)) {
			names = withName(names, iface)
		}
	}
	return names
}

func (p *Plan) openLinkAdvice() (advice []string) {
	guests := p.guests()
	for _, l := range p.Published() {
		others := slices.DeleteFunc(slices.Clone(guests), func(name string) bool { return name == l.Interface })
		if len(p.zone(l.Domain).Rules) == 0 && len(others) > 0 && !isNamedGuest(l.Interface) {
			advice = append(advice, fmt.Sprintf("%s has no rule, so %s can see everything on it; give it a [[link.rule]], or use a [[share]] in place of the link",
				wire.Printable(l.Interface), wire.Printable(strings.Join(others, ", "))))
		}
	}
	return advice
}

// isTold reports whether domain enumeration leads a link's clients to domain.
func (p *Plan) isTold(iface string, domain wire.Name) bool {
	enumeration := p.Bridge.Enumeration
	overlaps := func(chosen wire.Name) bool {
		return slices.ContainsFunc(p.members(chosen), func(member wire.Name) bool { return slices.ContainsFunc(p.members(domain), member.Equal) })
	}
	if len(enumeration.Browse) > 0 && !slices.ContainsFunc(enumeration.Browse, overlaps) {
		return false
	}
	return !slices.ContainsFunc(enumeration.Omit[iface], domain.Equal) && p.admits(iface) && p.sees(iface, domain)
}

func (p *Plan) duplicateAdvice() (advice []string) {
	const remedy = "use a [[share]] in place of the %s, or list only other domains in enumeration.browse"
	var toldTheirOwn []string
	published := p.Published()
	for _, l := range published {
		feeds := p.FeedsTo(l.Interface)
		for _, f := range feeds {
			if p.isTold(l.Interface, f.From) {
				advice = withName(advice, fmt.Sprintf("clients on %s are told to browse %s, which is also mirrored to them, so they list its services twice; "+remedy,
					wire.Printable(l.Interface), catalog.Display(f.From), "mirror"))
			}
		}
		// A lone link is served for clients elsewhere.
		isToldItsOwn := (len(published) > 1 || len(feeds) > 0) && p.isTold(l.Interface, l.Domain)
		if isToldItsOwn && p.hasDeclared(l.Domain) {
			advice = append(advice, fmt.Sprintf("clients on %s are told to browse %s for what is declared there, so they list its other services twice; "+
				"give the printers and services a domain of their own, and share that", wire.Printable(l.Interface), catalog.Display(l.Domain)))
		} else if isToldItsOwn {
			toldTheirOwn = append(toldTheirOwn, wire.Printable(l.Interface))
		}
	}
	if len(toldTheirOwn) > 0 {
		advice = append(advice, fmt.Sprintf("clients on %s are told to browse their own link's domain, so they list its services twice; "+remedy,
			strings.Join(toldTheirOwn, ", "), "link"))
	}
	return advice
}

func (p *Plan) emptyFeedAdvice() (advice []string) {
	for _, f := range p.Feeds {
		isServed := slices.ContainsFunc(p.members(f.From), func(member wire.Name) bool { return p.zone(member) != nil })
		switch {
		case !isServed || !p.exists(f.Target) || p.sees(f.Target, f.From):
		case f.Shared:
			advice = withName(advice, fmt.Sprintf("%s sees nothing on %s, as a rule shuts it out or the share lists nothing; change that, or remove the share",
				wire.Printable(f.Target), f.Source))
		default:
			advice = withName(advice, fmt.Sprintf("the mirror of %s on %s is empty, as no rule or share lets %[2]s see it; use a [[share]] in place of the mirror",
				f.Source, wire.Printable(f.Target)))
		}
	}
	return advice
}

func (p *Plan) deniedTargetAdvice() (advice []string) {
	for _, target := range p.Targets {
		if p.admits(target.Name) {
			continue
		}
		effect := "it sees nothing"
		if len(p.FeedsTo(target.Name)) > 0 {
			effect = "it gets the mirror but neither DNS nor Push"
		}
		advice = append(advice, fmt.Sprintf("%s is a share's target, but deny refuses it, so %s; remove it from deny, or from the share", wire.Printable(target.Name), effect))
	}
	return advice
}
