package plan

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// Advice returns warnings about who sees what, each with its remedy. Unlike
// [Plan.Warnings] they may be about what is meant, so they are not for the log.
func (p *Plan) Advice(cfg *config.Config) []string {
	a := newAdviser(p)
	return slices.Concat(a.unreachedAdvice(), a.openLinkAdvice(), p.resolverAdvice(cfg), a.duplicateAdvice(),
		a.emptyFeedAdvice(), a.deniedTargetAdvice(), p.suffixAdvice())
}

// An adviser holds what one call of [Plan.Advice] would otherwise work out often.
type adviser struct {
	*doorway
	// limiting has the zones that hide something from an interface by its name,
	// and under "" those that do by address.
	limiting map[string][]int
	// browsed has the folded domains of the zones that enumeration.browse stands for.
	browsed map[wire.Name]bool
}

func newAdviser(p *Plan) *adviser {
	a := &adviser{doorway: newDoorway(p), limiting: map[string][]int{}, browsed: map[wire.Name]bool{}}
	for zone, account := range p.accounts() {
		var limited []string
		for _, s := range account.samples {
			if s.what != everything && s.isInterface {
				limited = append(limited, s.word)
			} else if s.what != everything {
				limited = append(limited, "")
			}
		}
		for _, iface := range distinct(limited) {
			a.limiting[iface] = append(a.limiting[iface], zone)
		}
	}
	for _, chosen := range p.Bridge.Enumeration.Browse {
		for _, member := range p.members(chosen) {
			a.browsed[member.Fold()] = true
		}
	}
	return a
}

// sees reports whether a whole link sees anything in a zone or merge.
func (a *adviser) sees(iface string, domain wire.Name) bool {
	return slices.ContainsFunc(a.zonesOf(domain), func(zone int) bool { return !a.accounts()[zone].decideLink(iface).grant.IsNothing() })
}

func isNamedGuest(iface string) bool { return strings.Contains(strings.ToLower(iface), "guest") }

// isRestricted reports whether something on another network is kept from iface.
func (a *adviser) isRestricted(iface string) bool {
	own, _ := a.link(iface)
	hides := func(zone int) bool {
		return !a.Bridge.Zones[zone].Domain.Equal(own.Domain) && !a.accounts()[zone].decideLink(iface).grant.IsEverything()
	}
	if slices.ContainsFunc(a.limiting[iface], hides) || slices.ContainsFunc(a.limiting[""], hides) {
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
	for _, account := range a.accounts() {
		for _, s := range account.samples {
			switch homes := a.homes.narrowest(s.subnet); {
			case s.isInterface:
				candidates = append(candidates, s.word)
			case s.network == unnamed, s.subnet.Addr().IsLoopback():
			case len(homes) > 0:
				candidates = append(candidates, homes...)
			case s.what != everything && !s.admission.isRefusal():
				names = append(names, s.word)
			}
		}
	}
	for _, iface := range distinct(candidates) {
		if a.admits(iface) && (isNamedGuest(iface) || a.isRestricted(iface)) {
			names = append(names, wire.Printable(iface))
		}
	}
	return distinct(names)
}

func (a *adviser) openLinkAdvice() []string {
	guests := a.guests()
	var open []string
	for _, l := range a.Published() {
		name := wire.Printable(l.Interface)
		hasGuests := slices.ContainsFunc(guests, func(guest string) bool { return guest != name })
		if hasGuests && len(a.zone(l.Domain).Rules) == 0 && !isNamedGuest(l.Interface) {
			open = append(open, name)
		}
	}
	switch len(open) {
	case 0:
		return nil
	case 1:
		guests = slices.DeleteFunc(guests, func(guest string) bool { return guest == open[0] })
		return []string{fmt.Sprintf("%s has no rule, so %s can see everything on it; give it a [[link.rule]], or use a [[share]] in place of the link", open[0], List(guests))}
	}
	return []string{fmt.Sprintf("%s have no rule, so %s can see everything on them; give each a [[link.rule]], or use a [[share]] in place of the link", List(open), List(guests))}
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
	var toldMirrored Alike[string]
	published := a.Published()
	for _, l := range published {
		feeds, isTold := a.FeedsTo(l.Interface), a.toldTo(l.Interface)
		for _, f := range feeds {
			if isTold(f.From) {
				toldMirrored.Add(catalog.Display(f.From), wire.Printable(l.Interface))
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
	for domain, links := range toldMirrored.All() {
		advice = append(advice, fmt.Sprintf("clients on %s are told to browse %s, which is also mirrored to them, so they list its services twice; "+remedy,
			List(links), domain, "mirror"))
	}
	if len(toldTheirOwn) > 0 {
		advice = append(advice, fmt.Sprintf("clients on %s are told to browse their own link's domain, so they list its services twice; "+remedy,
			List(toldTheirOwn), "link"))
	}
	return advice
}

func (a *adviser) emptyFeedAdvice() (advice []string) {
	type zoneAndTarget struct {
		zone   int
		target string
	}
	seesByDNS := map[zoneAndTarget]bool{}
	for zone, account := range a.accounts() {
		for _, t := range account.targets() {
			seesByDNS[zoneAndTarget{zone, t.name}] = slices.ContainsFunc(t.audiences, func(au audience) bool { return au.what != nothing })
		}
	}
	var shares, mirrors relation[string]
	for _, f := range distinctBy(slices.Clone(a.Feeds), func(f Feed) [2]string { return [2]string{f.Source, f.Target} }) {
		zones, target := a.zonesOf(f.From), wire.Printable(f.Target)
		byDNS := slices.ContainsFunc(zones, func(zone int) bool { return seesByDNS[zoneAndTarget{zone, f.Target}] })
		byMulticast := f.Multicast && slices.ContainsFunc(zones, func(zone int) bool { return a.accounts()[zone].mirrored(f.Target) != nothing })
		switch {
		case len(zones) == 0 || !a.exists(f.Target) || byMulticast:
		case !f.Shared:
			mirrors.add("", target, f.Source)
		case !byDNS:
			shares.add(", as a rule shuts it out or the share lists nothing; change that, or remove the share", target, f.Source)
		case f.Multicast:
			shares.add(" by multicast, which all on a network hear, as a rule hides it from some of them; change the rule, or move those to another network", target, f.Source)
		}
	}
	for _, s := range shares.statements() {
		advice = append(advice, fmt.Sprintf("%s nothing on %s%s", sees(s.who), s.where, s.key))
	}
	for _, s := range mirrors.statements() {
		advice = append(advice, fmt.Sprintf("the mirror of %s on %s is empty, as no rule or share lets %[2]s see it; use a [[share]] in place of the mirror", s.where, List(s.who)))
	}
	return advice
}

func (a *adviser) deniedTargetAdvice() (advice []string) {
	var effects Alike[string]
	for _, target := range a.Targets {
		switch {
		case a.admits(target.Name):
		case len(a.FeedsTo(target.Name)) > 0:
			effects.Add("it gets the mirror but neither DNS nor Push", wire.Printable(target.Name))
		default:
			effects.Add("it sees nothing", wire.Printable(target.Name))
		}
	}
	for effect, targets := range effects.All() {
		if len(targets) > 1 {
			targets = []string{"each of " + List(targets)}
		}
		advice = append(advice, fmt.Sprintf("%s is a share's target, but deny refuses it, so %s; remove it from deny, or from the share", targets[0], effect))
	}
	return advice
}
