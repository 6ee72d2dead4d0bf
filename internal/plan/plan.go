// Package plan applies a configuration to the machine's interfaces. The result
// says what to serve, in the terms of the packages that do it.
package plan

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/ifwatch"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A Plan is a configuration with its patterns and names resolved.
type Plan struct {
	Links []Link
	// Bridge has a zone for each link and then each remote, without sources.
	Bridge    bridge.Config
	Server    pushserver.Options
	Cache     mdns.Limits
	Reconfirm reconfirm.Options
	// Warnings are about what is legal but probably not meant.
	Warnings []string
}

// A Link is one interface that is served.
type Link struct {
	config.Link
	// State is zero but for the name if there is no such interface now.
	State ifwatch.Interface
}

var (
	everyone = prefixes("0.0.0.0/0", "::/0")
	private  = prefixes("127.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "169.254.0.0/16", "::1/128", "fc00::/7", "fe80::/10")
)

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

type planner struct {
	Plan
	ifaces []ifwatch.Interface
}

// Make returns the plan for cfg on a machine that has ifaces.
func Make(cfg *config.Config, ifaces []ifwatch.Interface) *Plan {
	p := &planner{ifaces: ifaces}
	p.findLinks(cfg)
	p.planBridge(cfg)
	l := cfg.Limits
	p.Cache = mdns.Limits{QueryRate: l.QueryRate, Records: l.Records, Bytes: l.Bytes, NameRecords: l.RecordsPerName, NameBytes: l.BytesPerName}
	p.Reconfirm = reconfirm.Options{Wait: cfg.ReconfirmWait.Duration, Limit: l.Reconfirms}
	p.Server = pushserver.Options{
		Allow: p.networks(cfg.Allow), Deny: p.networks(cfg.Deny),
		TrustedResolvers: p.networks(cfg.TrustedResolvers), LocalNetworks: p.linkSubnets(),
		Timeouts:          dso.Timeouts{Inactivity: cfg.Push.Inactivity.Duration, Keepalive: cfg.Push.Keepalive.Duration},
		CollectiveRemoves: cfg.Push.CollectiveRemoves, ConnectionClose: cfg.Push.ConnectionClose,
		Limits: pushserver.Limits{
			Sessions: l.Sessions, SessionsPerAddress: l.SessionsPerAddress, Handshakes: l.Handshakes,
			Subscriptions: l.Subscriptions, TotalSubscriptions: l.SubscriptionsTotal, Queries: l.Queries,
			Reconfirms: l.ReconfirmsPerSession, Backlog: l.BacklogBytes, PublicRate: l.PublicRate,
		},
	}
	return &p.Plan
}

func (p *planner) warn(format string, args ...any) {
	if warning := fmt.Sprintf(format, args...); !slices.Contains(p.Warnings, warning) {
		p.Warnings = append(p.Warnings, warning)
	}
}

func (p *planner) matching(pattern string) []ifwatch.Interface {
	return slices.DeleteFunc(slices.Clone(p.ifaces), func(iface ifwatch.Interface) bool {
		matched, _ := path.Match(pattern, iface.Name)
		return !matched
	})
}

// findLinks gives an interface to the link that names it, or else to the first
// pattern that matches it.
func (p *planner) findLinks(cfg *config.Config) {
	taken, domains := map[string]bool{}, map[wire.Name]bool{}
	claim := func(l config.Link) {
		taken[l.Interface], domains[l.Domain.Fold()], domains[l.HostDomain.Fold()] = true, true, true
	}
	for _, template := range cfg.Links {
		if l, err := template.For(template.Interface); err == nil && !template.IsPattern() {
			claim(l)
		}
	}
	for _, r := range cfg.Remotes {
		domains[r.Domain.Fold()], domains[r.HostDomain.Fold()] = true, true
	}
	for _, m := range cfg.Merges {
		domains[m.Domain.Fold()] = true
	}
	for _, template := range cfg.Links {
		found := p.matching(template.Interface)
		if len(found) == 0 {
			p.warn("there is no interface %s now; it will be served when it appears", template.Interface)
		}
		if len(found) == 0 && !template.IsPattern() {
			found = []ifwatch.Interface{{Interface: net.Interface{Name: template.Interface}}}
		}
		for _, iface := range found {
			l, err := template.For(iface.Name)
			switch {
			case template.IsPattern() && taken[iface.Name]:
			case err != nil || template.IsPattern() && (domains[l.Domain.Fold()] || domains[l.HostDomain.Fold()] || cfg.Hostname.Within(l.Domain)):
				p.warn("interface %q is not served: its domain is taken or too long; give it a [[link]] of its own", iface.Name)
			default:
				claim(l)
				p.Links = append(p.Links, Link{l, iface})
			}
		}
	}
}

func (p *planner) linkSubnets() (subnets []netip.Prefix) {
	for _, l := range p.Links {
		subnets = append(subnets, l.State.Subnets()...)
	}
	return subnets
}

func (p *planner) networks(list []config.Network) (resolved []netip.Prefix) {
	for _, n := range list {
		switch n.Name {
		case "":
			resolved = append(resolved, n.Prefix)
		case "private":
			resolved = append(resolved, private...)
		case "links":
			resolved = append(resolved, p.linkSubnets()...)
		default:
			found := p.matching(n.Name)
			if len(found) == 0 {
				p.warn("the network %q is taken for an interface, and there is none of that name now", n.Name)
			}
			for _, iface := range found {
				resolved = append(resolved, iface.Subnets()...)
			}
		}
	}
	return resolved
}

func (p *planner) planBridge(cfg *config.Config) {
	b := &p.Bridge
	*b = bridge.Config{
		Self: bridge.Server{
			Name: cfg.Hostname, Addresses: cfg.Addresses,
			PushPort: cfg.Push.Port, Priority: cfg.Push.Priority, Weight: cfg.Push.Weight,
		},
		Mailbox: cfg.Mailbox, QueryWait: cfg.QueryWait.Duration,
		Questions: cfg.Limits.Questions, ClientQuestions: cfg.Limits.QuestionsPerAddress,
		Enumeration: bridge.Enumeration{Domains: cfg.Enumeration.Domains, Subnets: p.networks(cfg.Enumeration.Subnets), Browse: cfg.Enumeration.Browse},
	}
	if b.Self.PushPort == 0 && len(cfg.Listen.TLS) > 0 {
		b.Self.PushPort = Port(cfg.Listen.TLS[0])
	}
	for _, peer := range cfg.Peers {
		b.Peers = append(b.Peers, bridge.Server{
			Name: peer.Hostname, Addresses: peer.Addresses, Domains: peer.Domains,
			PushPort: cmp.Or(peer.Port, 853), Priority: peer.Priority, Weight: peer.Weight,
		})
	}
	for _, l := range p.Links {
		b.Zones = append(b.Zones, p.linkZone(l))
	}
	for _, r := range cfg.Remotes {
		b.Zones = append(b.Zones, bridge.Zone{Domain: r.Domain, HostDomain: r.HostDomain, Remote: true, Rules: p.rules(r.Rules)})
	}
	for _, m := range cfg.Merges {
		merge := bridge.Merge{Domain: m.Domain}
		for _, z := range b.Zones {
			if m.Includes(z.Domain) {
				merge.From = append(merge.From, z.Domain)
			}
		}
		b.Merges = append(b.Merges, merge)
	}
	for _, r := range cfg.Realms {
		realm := bridge.Realm{Networks: p.networks(r.Networks), Clients: p.networks(r.Clients)}
		if r.Clients == nil {
			realm.Clients = realm.Networks
		}
		b.Realms = append(b.Realms, realm)
	}
}

func (p *planner) linkZone(l Link) bridge.Zone {
	z := bridge.Zone{
		Domain: l.Domain, HostDomain: l.HostDomain, Subnets: l.State.Subnets(), Reverse: p.networks(l.Reverse),
		Rules: p.rules(l.Rules), KeepUnusable: l.KeepUnusable, DropTXTKeys: l.DropTXTKeys,
	}
	if l.Reverse == nil {
		z.Reverse = slices.DeleteFunc(l.State.Subnets(), netip.Prefix.IsSingleIP)
	}
	// A zero-length prefix would claim the whole reverse tree.
	z.Reverse = slices.DeleteFunc(z.Reverse, func(prefix netip.Prefix) bool { return prefix.Bits() == 0 })
	return z
}

func (p *planner) rules(list []config.Rule) (rules []bridge.Rule) {
	for _, r := range list {
		rule := bridge.Rule{
			Clients: p.networks(r.Clients), Services: Types(r.Services), DenyServices: Types(r.DenyServices),
			Instances: r.Instances, DenyInstances: r.DenyInstances,
		}
		// To the bridge, no list is every type and an empty list is none.
		if slices.Contains(rule.DenyServices, dnssd.AllTypes) {
			rule.Services, rule.DenyServices = []string{}, nil
		} else if slices.Contains(rule.Services, dnssd.AllTypes) {
			rule.Services = nil
		}
		if r.Clients == nil {
			rule.Clients = everyone
		}
		rules = append(rules, rule)
	}
	return rules
}

// Types returns the service types in a list, each once. It is nil only if the
// list is.
func Types(services []config.Service) []string {
	if services == nil {
		return nil
	}
	types := []string{}
	for _, s := range services {
		types = append(types, s.Types...)
	}
	slices.Sort(types)
	return slices.Compact(types)
}

// Port returns the port of a listen address.
func Port(address string) uint16 {
	_, text, _ := net.SplitHostPort(address)
	port, _ := strconv.ParseUint(text, 10, 16)
	return uint16(port)
}

// Addresses returns those at which clients are likely to reach the proxy: the
// configured ones, or else its own on the links.
func (p *Plan) Addresses() []netip.Addr {
	addrs := slices.Clone(p.Bridge.Self.Addresses)
	for _, l := range p.Links {
		for _, prefix := range l.State.Addrs {
			if len(p.Bridge.Self.Addresses) == 0 && !prefix.Addr().IsLinkLocalUnicast() {
				addrs = append(addrs, prefix.Addr())
			}
		}
	}
	return addrs
}

// DNSAddress returns where a resolver is likely to reach the proxy, if anywhere.
// A port other than 53 suggests a resolver on the same machine.
func (p *Plan) DNSAddress(cfg *config.Config) netip.AddrPort {
	if len(cfg.Listen.DNS) == 0 {
		return netip.AddrPort{}
	}
	listen, port := cfg.Listen.DNS[0], Port(cfg.Listen.DNS[0])
	if bound, err := netip.ParseAddrPort(listen); err == nil && !bound.Addr().IsUnspecified() {
		return bound
	}
	if port != 53 || strings.HasPrefix(listen, "localhost:") {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), port)
	}
	if addrs := p.Addresses(); len(addrs) > 0 {
		return netip.AddrPortFrom(addrs[0], port)
	}
	return netip.AddrPort{}
}
