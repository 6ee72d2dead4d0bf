package plan

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/access"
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
		Mailbox:      cfg.Mailbox, QueryWait: cfg.QueryWait.Duration,
		Questions: cfg.Limits.Questions, ClientQuestions: cfg.Limits.QuestionsPerAddress,
		Enumeration: bridge.Enumeration{Domains: cfg.Enumeration.Domains, Subnets: p.networks(cfg.Enumeration.Subnets), Browse: cfg.Enumeration.Browse},
	}
	p.planInterfaces()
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
		p.addZone(p.linkZone(l), l.Rules)
	}
	for _, r := range cfg.Remotes {
		p.addZone(bridge.Zone{Domain: r.Domain, HostDomain: r.HostDomain, Remote: true}, r.Rules)
		p.remotes[r.Domain.Fold()] = r
	}
	p.planDeclared()
	p.planMerges(cfg.Merges)
	for _, r := range cfg.Realms {
		realm := bridge.Realm{Networks: p.networks(r.Networks), Clients: p.networks(r.Clients)}
		if r.Clients == nil {
			realm.Clients = realm.Networks
		}
		b.Realms = append(b.Realms, realm)
	}
}

func (p *planner) addZone(z bridge.Zone, rules []config.Rule) {
	var written []writtenRule
	for _, r := range rules {
		z.Rules, written = append(z.Rules, p.rule(r)), append(written, writtenRule{r, p.named(r.Clients)})
	}
	p.written = append(p.written, written)
	p.zoneByDomain[z.Domain.Fold()] = len(p.Bridge.Zones)
	p.Bridge.Zones = append(p.Bridge.Zones, z)
}

// planMerges gives each merge the zones that [config.Merge.Includes], in their order.
func (p *planner) planMerges(merges []config.Merge) {
	if len(merges) == 0 {
		return
	}
	included := map[wire.Name][]int{} // by each entry of From that would name them
	for i, z := range p.Bridge.Zones {
		name := z.Domain.Fold()
		included[name] = append(included[name], i)
		for !name.IsRoot() {
			_, name = name.Cut()
			wildcard, _ := name.Child("*") // no longer than what was cut
			included[wildcard] = append(included[wildcard], i)
		}
	}
	for _, m := range merges {
		var places []int
		for _, from := range m.From {
			places = append(places, included[from.Fold()]...)
		}
		slices.Sort(places)
		merge := bridge.Merge{Domain: m.Domain}
		for _, i := range slices.Compact(places) {
			merge.From = append(merge.From, p.Bridge.Zones[i].Domain)
		}
		p.Bridge.Merges = append(p.Bridge.Merges, merge)
		p.merged[m.Domain.Fold()] = merge.From
	}
}

func (p *planner) linkZone(l Link) bridge.Zone {
	z := bridge.Zone{
		Domain: l.Domain, HostDomain: l.HostDomain, Subnets: l.State.Subnets(), Reverse: p.networks(l.Reverse),
		KeepUnusable: l.KeepUnusable, DropTXTKeys: l.DropTXTKeys,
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
	if members, isMerge := p.merged[domain.Fold()]; isMerge {
		return members
	}
	return []wire.Name{domain}
}

// Includes reports whether a domain is that of a zone, or merges it.
func (p *Plan) Includes(domain, zone wire.Name) bool {
	return slices.ContainsFunc(p.members(domain), zone.Equal)
}

// zone returns nil if no zone has the domain.
func (p *Plan) zone(domain wire.Name) *bridge.Zone {
	i, ok := p.zoneByDomain[domain.Fold()]
	if !ok {
		return nil
	}
	return &p.Bridge.Zones[i]
}

// spellOut adds to a zone's [bridge.Zone.SpeltHosts].
func (p *planner) spellOut(domain wire.Name, iface string, hosts []string) {
	z, spelt := p.zone(domain), access.SpeltOut(hosts)
	if z == nil || len(spelt) == 0 {
		return
	}
	if z.SpeltHosts == nil {
		z.SpeltHosts = map[string][]string{}
	}
	z.SpeltHosts[iface] = append(z.SpeltHosts[iface], spelt...)
}
