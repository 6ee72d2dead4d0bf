package plan

import (
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

// This file is about shares with address = "self".

// standInOn returns this machine's first routable IPv4 address on a target, if it
// has one. Container engines seldom publish a port over IPv6.
func standInOn(target ifwatch.Interface) netip.Addr {
	for _, prefix := range target.Addrs {
		if addr := prefix.Addr(); addr.Is4() && addr.IsGlobalUnicast() {
			return addr
		}
	}
	return netip.Addr{}
}

// addStandInRules adds a rule for each target, as each has its own address.
func (p *planner) addStandInRules(domain wire.Name, rule bridge.Rule, filters config.Rule, targets []ifwatch.Interface) {
	p.addSharedRule(domain, rule, filters, nil) // closes the zone even if no target has an address
	for _, target := range targets {
		rule.StandIn = standInOn(target)
		if rule.StandIn.IsValid() {
			p.addSharedRule(domain, rule, filters, []ifwatch.Interface{target})
		} else if p.exists(target.Name) {
			p.warn(`a share with address = "self" shows %s nothing until this machine has a routable IPv4 address there`, wire.Printable(target.Name))
		}
	}
}

// StandIn returns the address that a target is given for every host of a zone, if any.
func (p *Plan) StandIn(zone wire.Name, target string) netip.Addr {
	for _, i := range p.zonesOf(zone) {
		for _, r := range p.Bridge.Zones[i].Rules {
			if r.StandIn.IsValid() && slices.Contains(r.Interfaces, target) {
				return r.StandIn
			}
		}
	}
	return netip.Addr{}
}

// warnOfMixedAddresses is about shares that disagree. A host has one set of
// addresses for all its services.
func (p *planner) warnOfMixedAddresses() {
	for _, z := range p.Bridge.Zones {
		if !slices.ContainsFunc(z.Rules, func(r bridge.Rule) bool { return r.StandIn.IsValid() }) {
			continue
		}
		for _, r := range z.Rules {
			for _, target := range r.Interfaces {
				if r.Shared && !r.StandIn.IsValid() && p.StandIn(z.Domain, target).IsValid() {
					p.warn(`one share from %s to %s has address = "self", so it holds for the others too`, p.nameOf(z.Domain), wire.Printable(target))
				}
			}
		}
	}
}

// standInOf returns what [Plan.Sights] adds for a target's stand-in.
func (a *account) standInOf(target string) string {
	for _, place := range a.byInterface[target] {
		if addr := a.rules[place].StandIn; addr.IsValid() {
			return ", at this machine's address " + addr.String()
		}
	}
	return ""
}
