package plan

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/wire"
)

func (p *planner) planBridge(cfg *config.Config) {
	b := &p.Bridge
	*b = bridge.Config{
		Self: bridge.Server{
			Name: cfg.Hostname, Addresses: cfg.Addresses,
			PushPort: cfg.Push.Port, Priority: cfg.Push.Priority, Weight: cfg.Push.Weight,
		},
		WithholdPush: !cfg.Push.Advertise,
		Interfaces:   p.present(), Mailbox: cfg.Mailbox, QueryWait: cfg.QueryWait.Duration,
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
	for _, l := range p.Published() {
		b.Zones = append(b.Zones, p.linkZone(l))
	}
	for _, r := range cfg.Remotes {
		b.Zones = append(b.Zones, bridge.Zone{Domain: r.Domain, HostDomain: r.HostDomain, Remote: true, Rules: p.rules(r.Rules)})
	}
	p.planDeclared()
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

// members returns the domains of the zones that a domain stands for: those of
// its members if it is a merge, and otherwise itself.
func (p *Plan) members(domain wire.Name) []wire.Name {
	for _, m := range p.Bridge.Merges {
		if m.Domain.Equal(domain) {
			return m.From
		}
	}
	return []wire.Name{domain}
}

// Includes reports whether a domain is that of a zone, or merges it.
func (p *Plan) Includes(domain, zone wire.Name) bool {
	return slices.ContainsFunc(p.members(domain), zone.Equal)
}

// zone returns nil if no zone has the domain.
func (p *Plan) zone(domain wire.Name) *bridge.Zone {
	i := slices.IndexFunc(p.Bridge.Zones, func(z bridge.Zone) bool { return z.Domain.Equal(domain) })
	if i < 0 {
		return nil
	}
	return &p.Bridge.Zones[i]
}
