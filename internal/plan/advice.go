package plan

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// Advice returns warnings about who sees what, each with its remedy. Unlike
// [Plan.Warnings] they may be about what is meant, so they are not for the log.
func (p *Plan) Advice(cfg *config.Config) []string {
	a := newAdviser(p)
	return slices.Concat(a.openLinkAdvice(), p.resolverAdvice(cfg), a.duplicateAdvice(), a.emptyFeedAdvice(), a.deniedTargetAdvice())
}

// An adviser holds what one call of [Plan.Advice] would otherwise work out often.
type adviser struct {
	*Plan
	verdicts *verdicts
	// denied has the interfaces in deny, and admitted those that have been judged.
	denied, admitted map[string]bool
	// browsed has the folded domains of the zones that enumeration.browse stands for.
	browsed map[wire.Name]bool
}

func newAdviser(p *Plan) *adviser {
	a := &adviser{
		Plan: p, verdicts: newVerdicts(p),
		denied: setOf(p.Gate.Deny.Interfaces), admitted: map[string]bool{}, browsed: map[wire.Name]bool{},
	}
	for _, chosen := range p.Bridge.Enumeration.Browse {
		for _, member := range p.members(chosen) {
			a.browsed[member.Fold()] = true
		}
	}
	return a
}

// sees reports whether a link's clients see anything in a zone or merge.
func (a *adviser) sees(iface string, domain wire.Name) bool {
	return slices.ContainsFunc(a.members(domain), func(member wire.Name) bool {
		zone, ok := a.zoneByDomain[member.Fold()]
		return ok && !a.verdicts.of(zone, iface).nothing
	})
}

// admits reports whether any client on an interface is served, or may be once it
// has a subnet.
func (a *adviser) admits(iface string) bool {
	subnets := a.subnetsOf(iface)
	if len(subnets) == 0 {
		return !a.denied[iface]
	}
	if _, known := a.admitted[iface]; !known {
		a.admitted[iface] = slices.ContainsFunc(subnets, func(subnet netip.Prefix) bool {
			return a.Gate.Admits(lookup.Client{Subnet: subnet, Interface: iface})
		})
	}
	return a.admitted[iface]
}

func isNamedGuest(iface string) bool { return strings.Contains(strings.ToLower(iface), "guest") }

// isRestricted reports whether something on another network is kept from iface.
func (a *adviser) isRestricted(iface string) bool {
	if a.verdicts.hidesFrom(iface) {
		return true
	}
	return slices.ContainsFunc(a.FeedsTo(iface), func(f Feed) bool { return !f.Shared && !slices.Contains(f.Types, dnssd.AllTypes) })
}

// guests returns the networks that are served but seem not to be trusted: by
// interface, or else by subnet.
func (a *adviser) guests() (names []string) {
	var candidates []string
	for _, l := range a.Links {
		candidates = append(candidates, l.Interface)
	}
	for _, iface := range a.Bridge.Interfaces {
		if isNamedGuest(iface.Name) {
			candidates = append(candidates, iface.Name)
		}
	}
	for _, z := range a.Bridge.Zones {
		for _, r := range z.Rules {
			candidates = append(candidates, r.Interfaces...)
			for _, subnet := range r.Clients {
				isRouted := a.Gate.Machine.LinkOf(lookup.Client{Subnet: subnet}) == ""
				if !isRouted && !subnet.Addr().IsLoopback() {
					candidates = append(candidates, a.Gate.Machine.LinkOf(lookup.Client{Subnet: subnet}))
				} else if isRouted && filtersServices(r) && a.Gate.Admits(lookup.Client{Subnet: subnet}) {
					names = append(names, subnet.String())
				}
			}
		}
	}
	for _, iface := range distinct(candidates) {
		if a.admits(iface) && (isNamedGuest(iface) || a.isRestricted(iface)) {
			names = append(names, iface)
		}
	}
	return distinct(names)
}

func (a *adviser) openLinkAdvice() (advice []string) {
	guests := a.guests()
	for _, l := range a.Published() {
		if len(a.zone(l.Domain).Rules) > 0 || isNamedGuest(l.Interface) {
			continue
		}
		others := slices.DeleteFunc(slices.Clone(guests), func(name string) bool { return name == l.Interface })
		if len(others) > 0 {
			advice = append(advice, fmt.Sprintf("%s has no rule, so %s can see everything on it; give it a [[link.rule]], or use a [[share]] in place of the link",
				wire.Printable(l.Interface), wire.Printable(strings.Join(others, ", "))))
		}
	}
	return advice
}

// toldTo returns a test of whether domain enumeration leads a link's clients to a domain.
func (a *adviser) toldTo(iface string) func(domain wire.Name) bool {
	enumeration, omitted := a.Bridge.Enumeration, map[wire.Name]bool{}
	for _, domain := range enumeration.Omit[iface] {
		omitted[domain.Fold()] = true
	}
	isBrowsed := func(member wire.Name) bool { return a.browsed[member.Fold()] }
	return func(domain wire.Name) bool {
		if len(enumeration.Browse) > 0 && !slices.ContainsFunc(a.members(domain), isBrowsed) {
			return false
		}
		return !omitted[domain.Fold()] && a.admits(iface) && a.sees(iface, domain)
	}
}

func (a *adviser) duplicateAdvice() (advice []string) {
	const remedy = "use a [[share]] in place of the %s, or list only other domains in enumeration.browse"
	var toldTheirOwn []string
	published := a.Published()
	for _, l := range published {
		feeds, isTold := a.FeedsTo(l.Interface), a.toldTo(l.Interface)
		for _, f := range feeds {
			if isTold(f.From) {
				advice = append(advice, fmt.Sprintf("clients on %s are told to browse %s, which is also mirrored to them, so they list its services twice; "+remedy,
					wire.Printable(l.Interface), catalog.Display(f.From), "mirror"))
			}
		}
		// A lone link is served for clients elsewhere.
		isToldItsOwn := (len(published) > 1 || len(feeds) > 0) && isTold(l.Domain)
		if isToldItsOwn && a.hasDeclared(l.Domain) {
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
	return distinct(advice)
}

func (a *adviser) emptyFeedAdvice() (advice []string) {
	for _, f := range a.Feeds {
		isServed := slices.ContainsFunc(a.members(f.From), func(member wire.Name) bool { return a.zone(member) != nil })
		switch {
		case !isServed || !a.exists(f.Target) || a.sees(f.Target, f.From):
		case f.Shared:
			advice = append(advice, fmt.Sprintf("%s sees nothing on %s, as a rule shuts it out or the share lists nothing; change that, or remove the share",
				wire.Printable(f.Target), f.Source))
		default:
			advice = append(advice, fmt.Sprintf("the mirror of %s on %s is empty, as no rule or share lets %[2]s see it; use a [[share]] in place of the mirror",
				f.Source, wire.Printable(f.Target)))
		}
	}
	return distinct(advice)
}

func (a *adviser) deniedTargetAdvice() (advice []string) {
	for _, target := range a.Targets {
		if a.admits(target.Name) {
			continue
		}
		effect := "it sees nothing"
		if len(a.FeedsTo(target.Name)) > 0 {
			effect = "it gets the mirror but neither DNS nor Push"
		}
		advice = append(advice, fmt.Sprintf("%s is a share's target, but deny refuses it, so %s; remove it from deny, or from the share", wire.Printable(target.Name), effect))
	}
	return advice
}
