package plan

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// Everyone and EveryoneElse name the allowed clients that nothing else names.
const (
	Everyone     = "everyone"
	EveryoneElse = "everyone else"
)

// An Audience is some clients of a zone. Its texts are safe to print.
type Audience struct {
	// Name is the user's word for them, such as "lan" or "192.168.30.0/24".
	Name string
	// Excluded describes them, with the reason, where they do not see something.
	Excluded string
	// Clients has an allowed client for each part of them that may be treated differently.
	Clients []lookup.Client
	grants  []*access.Grant
}

// Sees reports whether any of the clients sees an instance.
func (a Audience) Sees(serviceType, instance string) bool {
	return slices.ContainsFunc(a.grants, func(g *access.Grant) bool { return g.ShowsService(serviceType, instance) })
}

// Audiences returns the clients of a zone: the targets of its shares and mirrors,
// those that its rules name, and the rest. Clients that are not allowed are in none.
func (p *Plan) Audiences(cfg *config.Config, domain wire.Name) []Audience {
	z := p.zone(domain)
	if z == nil {
		return nil
	}
	if len(z.Rules) == 0 {
		return []Audience{{Name: Everyone, Clients: p.samples(nil, nil), grants: []*access.Grant{p.grant(domain, lookup.Client{})}}}
	}
	targets := p.targetsFrom(domain)
	named, rest := p.namedClients(p.writtenRules(cfg, domain))
	if slices.ContainsFunc(p.Feeds, func(f Feed) bool { return f.Shared && p.draws(f, domain) }) && rest == unmatched {
		rest = "all other networks"
	}
	var audiences []Audience
	add := func(name, excluded string, client lookup.Client) {
		i := slices.IndexFunc(audiences, func(a Audience) bool { return a.Name == name })
		if i < 0 {
			i, audiences = len(audiences), append(audiences, Audience{Name: name, Excluded: excluded})
		}
		audiences[i].Clients = append(audiences[i].Clients, client)
		audiences[i].grants = append(audiences[i].grants, p.grant(domain, client))
	}
	var others []lookup.Client
	for _, client := range p.samples(named, targets) {
		i := slices.IndexFunc(named, func(n namedClients) bool { return n.has(client) })
		switch {
		case slices.Contains(targets, client.Interface) && (i < 0 || p.spansMoreThan(named[i], client.Interface)):
			name := wire.Printable(client.Interface)
			add(name, name+", as no share or rule includes it", client)
		case i >= 0:
			add(named[i].word, fmt.Sprintf("%s, by rule %d", named[i].word, named[i].rule), client)
		default:
			others = append(others, client)
		}
	}
	for _, client := range others {
		add(EveryoneElse, rest, client)
	}
	return audiences
}

func (p *Plan) grant(domain wire.Name, client lookup.Client) *access.Grant {
	var rules []access.Rule
	for _, r := range p.zone(domain).Rules {
		rules = append(rules, access.Rule(r))
	}
	grant := p.Gate.Machine.Decide(rules, client)
	return &grant
}

func (p *Plan) draws(f Feed, domain wire.Name) bool {
	return p.Includes(f.From, domain)
}

func (p *Plan) targetsFrom(domain wire.Name) (targets []string) {
	for _, f := range p.Feeds {
		if p.draws(f, domain) {
			targets = append(targets, f.Target)
		}
	}
	return distinct(targets)
}

func (p *Plan) writtenRules(cfg *config.Config, domain wire.Name) []config.Rule {
	for _, l := range p.Published() {
		if l.Domain.Equal(domain) {
			return l.Rules
		}
	}
	for _, r := range cfg.Remotes {
		if r.Domain.Equal(domain) {
			return r.Rules
		}
	}
	for _, d := range p.Declared {
		if d.Domain.Equal(domain) {
			return d.Rules
		}
	}
	return nil
}

// namedClients are one entry in a rule's list of clients.
type namedClients struct {
	access.Group
	word string
	rule int // from 1
}

func (n namedClients) has(client lookup.Client) bool {
	return slices.Contains(n.Interfaces, client.Interface) || client.In(n.Networks)
}

// spansMoreThan reports whether n has clients beyond an interface, so that what
// is shared with the interface says nothing of n as a whole.
func (p *Plan) spansMoreThan(n namedClients, iface string) bool {
	return slices.ContainsFunc(n.Networks, func(network netip.Prefix) bool {
		return !lookup.Client{Subnet: network}.In(p.subnetsOf(iface))
	})
}

const unmatched = "clients that no rule matches"

// namedClients also returns how to describe the rest where they are excluded.
func (p *Plan) namedClients(rules []config.Rule) (named []namedClients, rest string) {
	resolver := planner{Plan: Plan{Links: p.Links}}
	for _, iface := range p.Bridge.Interfaces {
		resolver.ifaces.add(iface.Name, ifwatch.Interface{Interface: net.Interface{Name: iface.Name}, Addrs: iface.Addrs})
	}
	for i, r := range rules {
		if r.Clients == nil { // later rules are never reached
			return named, fmt.Sprintf("all remaining clients, by rule %d", i+1)
		}
		for _, network := range r.Clients {
			one := []config.Network{network}
			named = append(named, namedClients{resolver.clients(one), networkWords(one), i + 1})
		}
	}
	return named, unmatched
}

// samples returns an allowed client from each range of addresses that is treated
// alike, and from each interface that matters. To judge a whole subnet would let
// a rule for one of its hosts speak for all of them.
func (p *Plan) samples(named []namedClients, interfaces []string) (clients []lookup.Client) {
	networks := slices.Concat(p.Gate.Allow.Networks, p.Gate.Deny.Networks)
	interfaces = slices.Concat(interfaces, p.Gate.Allow.Interfaces)
	for _, n := range named {
		networks, interfaces = append(networks, n.Networks...), append(interfaces, n.Interfaces...)
	}
	for _, iface := range p.Bridge.Interfaces {
		networks = append(networks, p.subnetsOf(iface.Name)...)
	}
	var edges []netip.Addr
	for _, network := range networks {
		edges = append(edges, network.Masked().Addr(), addressAfter(network))
	}
	slices.SortFunc(edges, netip.Addr.Compare)
	for _, addr := range slices.Compact(edges) {
		if addr.IsValid() && !addr.IsLinkLocalUnicast() { // those stand for their link
			client := lookup.Client{Subnet: netip.PrefixFrom(addr, addr.BitLen())}
			client.Interface = p.Gate.Machine.LinkOf(client)
			clients = append(clients, client)
		}
	}
	for _, name := range interfaces {
		if !slices.ContainsFunc(clients, func(c lookup.Client) bool { return c.Interface == name }) {
			clients = append(clients, lookup.Client{Interface: name, Subnet: tunnelPeer})
		}
	}
	return slices.DeleteFunc(clients, func(c lookup.Client) bool { return !p.Gate.Admits(c) })
}

// tunnelPeer stands for a client on an interface without a subnet (RFC 5737).
var tunnelPeer = netip.MustParsePrefix("203.0.113.255/32")

// addressAfter is not valid for a network at the end of its family.
func addressAfter(network netip.Prefix) netip.Addr {
	bytes := network.Addr().AsSlice()
	for bit := max(0, network.Bits()); bit < 8*len(bytes); bit++ {
		bytes[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(bytes)
	return last.Next()
}
