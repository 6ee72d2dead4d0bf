package plan

import (
	"cmp"
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/opening"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

// A Feed is what one share or mirror takes from one domain to one interface.
type Feed struct {
	From wire.Name
	// Source names From for people: a link's interface, or else the domain.
	Source string
	// Target is an interface, which may not exist now.
	Target string
	// What says in the user's own words what is seen, such as "printers". Like
	// Source, it is safe to print.
	What string
	// Types may include [dnssd.AllTypes].
	Types []string
	// SSDP are the types that stand for SSDP devices. None is in Types.
	SSDP []string
	// Hosts are patterns for hosts that resolve without a service.
	Hosts []string
	// Suffix is added to the names of the copies.
	Suffix string
	// Shared is set for a share, and not for a [[link.mirror]].
	Shared bool
	// Multicast is set if it is mirrored. Otherwise only DNS and Push carry it.
	Multicast bool

	// services are Types as they were written.
	services []config.Service
	open     opening.Width
	wake     bool
}

// FeedsTo returns what is mirrored onto an interface. The caller must not change it.
func (p *Plan) FeedsTo(iface string) []Feed { return slices.Clip(p.mirrored[iface]) }

func (p *planner) record(f Feed) {
	p.Feeds = append(p.Feeds, f)
	if f.Multicast && len(p.mirrored[f.Target]) == 0 {
		p.Bridge.Mirrored = append(p.Bridge.Mirrored, f.Target)
	}
	if f.Multicast {
		p.mirrored[f.Target] = append(p.mirrored[f.Target], f)
	}
}

func (p *planner) planMirrors() {
	for _, l := range p.Links {
		for _, m := range l.Mirrors {
			for _, source := range p.withOutlying(m.From) {
				p.addMirror(m, source, l.Interface)
			}
		}
	}
}

func (p *planner) addMirror(m config.Mirror, source wire.Name, target string) {
	for _, domain := range p.members(source) {
		p.spellOut(domain, target, m.Hosts)
	}
	services := cmp.Or(serviceWords(m.Services), nothing)
	p.record(Feed{
		From: source, Source: p.nameOf(source), Target: target, What: withHosts(services, m.Hosts),
		Types: Types(m.Services), Hosts: m.Hosts, Suffix: m.Suffix, Multicast: true, services: m.Services,
	})
}

var widths = map[string]opening.Width{config.OpenPorts: opening.Ports, config.OpenDevices: opening.Devices}

// planShares turns each share into a rule on its source's zones, and a mirror on
// each target that has multicast.
func (p *planner) planShares(shares []config.Share) {
	sources := p.sourceInterfaces()
	for _, s := range shares {
		targets := p.targetsOf(s)
		written := ruleOf(s)
		rule := filterOf(written)
		rule.Shared, rule.Open, rule.Wake = true, widths[s.Open], s.Wake
		if rule.Hosts == nil && !filtersServices(rule) {
			rule.Hosts = []string{"*"}
		}
		if s.Address == config.AddressSelf && len(rule.SSDP) > 0 {
			p.warn(`a share with address = "self" shows no SSDP device, as each names its own address in all that it says; give upnp, dlna, dial, roku and sonos-upnp a share without it`)
		}
		for _, source := range p.sourcesOf(s, sources) {
			p.warnIfTunnel(source)
			if s.Wake {
				p.warnIfUnwakeable(source)
			}
			for _, domain := range p.members(source) {
				if s.Address == config.AddressSelf {
					p.addStandInRules(domain, rule, written, targets)
				} else {
					p.addSharedRule(domain, rule, written, targets)
				}
			}
			for _, target := range targets {
				if !p.isItself(source, target) {
					p.addFeed(source, target, rule, written, s.Suffix)
				}
			}
		}
	}
	p.warnOfMixedAddresses()
	p.Targets = distinctInterfaces(p.Targets)
	for _, target := range p.Targets {
		p.prepareTarget(target)
	}
}

// ruleOf returns a share's filters.
func ruleOf(s config.Share) config.Rule {
	return config.Rule{
		Services: s.Services, DenyServices: s.DenyServices, Instances: s.Instances, DenyInstances: s.DenyInstances,
		Devices: s.Devices, DenyDevices: s.DenyDevices, Hosts: s.Hosts,
	}
}

// warnIfTunnel is about a share's source on which no device can be heard.
func (p *planner) warnIfTunnel(source wire.Name) {
	i, isLink := p.linkByDomain[source.Fold()]
	if isLink && IsTunnel(p.Links[i].State) && !p.hasDeclared(source) {
		p.warn(`%s has no multicast, so a share from it finds no devices; to see those beyond a tunnel, run "sdproxy invite" `+
			`on the proxy at its other end, and "sdproxy join" here`, p.nameOf(source))
	}
}

func (p *planner) targetsOf(s config.Share) (targets []ifwatch.Interface) {
	for _, pattern := range s.To {
		isMadeAtStart := p.IsJoin(s.FromDomain) && isPrivate(pattern)
		if len(p.ifaces.matching(pattern)) == 0 && !isMadeAtStart {
			p.warnOfAbsent(pattern)
		}
		targets = append(targets, p.resolve(pattern)...)
	}
	return distinctInterfaces(targets)
}

func distinctInterfaces(list []ifwatch.Interface) []ifwatch.Interface {
	return distinctBy(list, func(iface ifwatch.Interface) string { return iface.Name })
}

// sourceInterfaces returns the domain of each interface that a share can be from.
func (p *planner) sourceInterfaces() *byInterface[wire.Name] {
	sources := new(byInterface[wire.Name])
	for _, l := range p.Published() {
		sources.add(l.Interface, l.Domain)
	}
	for _, d := range p.Declared {
		if awaitsLink := d.Interface != "" && !d.OnLink; awaitsLink {
			sources.add(d.Interface, d.Domain)
		}
	}
	return sources
}

func (p *planner) sourcesOf(s config.Share, sources *byInterface[wire.Name]) []wire.Name {
	if s.FromDomain.IsRoot() {
		return sources.matching(s.From)
	}
	isServed := slices.ContainsFunc(p.members(s.FromDomain), func(domain wire.Name) bool { return p.zone(domain) != nil })
	if !isServed && !p.IsJoin(s.FromDomain) {
		p.warn("no interface has the domain %s now; it will be shared when one appears", catalog.Display(s.FromDomain))
	}
	return p.withOutlying(s.FromDomain)
}

// isItself reports whether domain is the target's own, which a pattern or a
// merge can bring about. On loopback that is meant, for this machine's resolver.
func (p *planner) isItself(domain wire.Name, target ifwatch.Interface) bool {
	l, _ := p.link(target.Name)
	return l.Domain.Equal(domain) && !isLoopback(target)
}

// addSharedRule adds the rule even if it has no target now, as a zone without
// rules is open to all.
func (p *planner) addSharedRule(domain wire.Name, rule bridge.Rule, filters config.Rule, targets []ifwatch.Interface) {
	written := writtenRule{Rule: filters}
	for _, target := range targets {
		if !p.isItself(domain, target) {
			rule.Interfaces = append(rule.Interfaces, target.Name)
			written.networks = append(written.networks, p.networksOn(target.Name)...)
		}
	}
	if i, ok := p.zoneByDomain[domain.Fold()]; ok {
		if rule.Open != opening.None && p.Bridge.Zones[i].Remote {
			p.warn("nothing is opened for %s, as no address on another proxy's network can be tied to its device; write a firewall rule for it", p.nameOf(domain))
			rule.Open = opening.None
		}
		rule.Wake = rule.Wake && p.canWake(domain)
		p.Bridge.Zones[i].Rules, p.written[i] = append(p.Bridge.Zones[i].Rules, rule), append(p.written[i], written)
	}
}

func (p *planner) addFeed(source wire.Name, target ifwatch.Interface, rule bridge.Rule, written config.Rule, suffix string) {
	l, _ := p.link(target.Name)
	feed := Feed{
		From: source, Source: p.nameOf(source), Target: target.Name, What: describeShare(written), Hosts: rule.Hosts,
		Types: slices.DeleteFunc(slices.Clone(rule.Services), dnssd.IsSSDP), SSDP: rule.SSDP,
		Suffix: suffix, Shared: true, Multicast: target.CarriesMulticast() && !l.Domain.Equal(source), services: written.Services, open: rule.Open,
		wake: rule.Wake,
	}
	if feed.Types == nil {
		feed.Types = []string{dnssd.AllTypes}
		feed.services = []config.Service{{Types: feed.Types}}
	}
	p.record(feed)
	p.Targets = append(p.Targets, target)
}

// prepareTarget gives a target a link for its mirror, and domain enumeration
// that lists nothing twice.
func (p *planner) prepareTarget(target ifwatch.Interface) {
	l, isLink := p.link(target.Name)
	enumeration := &p.Bridge.Enumeration
	if !isLink && !isLoopback(target) {
		enumeration.Subnets = append(enumeration.Subnets, target.Subnets()...)
	}
	if len(p.FeedsTo(target.Name)) == 0 {
		return
	}
	if !isLink {
		p.addLink(Link{Link: config.Link{Interface: target.Name}, State: target, Implied: true})
	}
	if enumeration.Omit == nil {
		enumeration.Omit = map[string][]wire.Name{}
	}
	enumeration.Omit[target.Name] = p.seenByMulticast(target.Name, l.Domain)
}

// seenByMulticast returns a link's own domain and those that are mirrored to it,
// with the members of a merge. What is declared in its own domain is not on its
// multicast, so its clients still need that domain.
func (p *Plan) seenByMulticast(iface string, own wire.Name) (domains []wire.Name) {
	seen := []wire.Name{own}
	for _, f := range p.FeedsTo(iface) {
		seen = append(append(seen, f.From), p.members(f.From)...)
	}
	for _, domain := range distinctBy(seen, wire.Name.Fold) {
		if domain.Equal(own) && p.hasDeclared(own) {
			continue
		}
		if !domain.IsRoot() {
			domains = append(domains, domain)
		}
	}
	return domains
}
