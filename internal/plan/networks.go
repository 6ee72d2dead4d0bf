package plan

import (
	"net"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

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

// resolve returns the interfaces that a name or pattern stands for. A name
// stands for itself even while there is no such interface.
func (p *planner) resolve(pattern string) []ifwatch.Interface {
	found := p.ifaces.matching(pattern)
	if len(found) == 0 && !isPattern(pattern) {
		return []ifwatch.Interface{{Interface: net.Interface{Name: pattern}}}
	}
	return found
}

func isPattern(name string) bool { return config.Link{Interface: name}.IsPattern() }

// group returns the clients in a list of networks. An interface gives its name
// as well as its subnets, as not all that arrives on it comes from those.
func (p *planner) group(list []config.Network) (g access.Group) {
	add := func(iface ifwatch.Interface) {
		g.Networks, g.Interfaces = append(g.Networks, iface.Subnets()...), append(g.Interfaces, iface.Name)
	}
	for _, n := range list {
		switch n.Name {
		case "":
			g.Networks = append(g.Networks, n.Prefix)
		case "private":
			g.Networks = append(g.Networks, private...)
		case "links":
			for _, l := range p.Published() {
				add(l.State)
			}
		default:
			if len(p.ifaces.matching(n.Name)) == 0 {
				p.warn("the network %q is taken for an interface, and there is none of that name now", n.Name)
			}
			for _, iface := range p.resolve(n.Name) {
				add(iface)
			}
		}
	}
	return g
}

// clients is group for a list that restricts. An interface's own host address,
// which may lie in another link's subnet, must not make that link a part of it.
func (p *planner) clients(list []config.Network) access.Group {
	g, written := p.group(list), setOf(list)
	g.Networks = slices.DeleteFunc(g.Networks, func(network netip.Prefix) bool {
		isWritten := written[config.Network{Prefix: network}]
		return network.IsSingleIP() && !isWritten && !network.Addr().IsLoopback()
	})
	return g
}

// A network is one subnet of something that a rule or a share names. An interface
// that has none is one network, without a subnet.
type network struct {
	word        string
	subnet      netip.Prefix
	isInterface bool
}

// unnamed has the clients that are in no other network.
var unnamed = network{word: EveryoneElse}

// named returns the networks in a list.
func (p *planner) named(list []config.Network) (networks []network) {
	for _, n := range list {
		g := p.group([]config.Network{n})
		for _, iface := range g.Interfaces {
			networks = append(networks, p.networksOn(iface)...)
		}
		for _, subnet := range g.Networks {
			if n.Name == "" {
				networks = append(networks, network{word: subnet.String(), subnet: subnet.Masked()})
			} else if len(g.Interfaces) == 0 && !subnet.Addr().IsLinkLocalUnicast() {
				networks = append(networks, network{word: n.Name, subnet: subnet})
			}
		}
	}
	return networks
}

func (p *Plan) networksOn(iface string) (networks []network) {
	for _, subnet := range p.clientSubnets(iface) {
		networks = append(networks, network{iface, subnet, true})
	}
	if len(networks) == 0 {
		return []network{{word: iface, isInterface: true}}
	}
	return networks
}

// clientSubnets leaves out an interface's host addresses, which hold no clients.
func (p *Plan) clientSubnets(iface string) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(p.subnetsOf(iface)), func(subnet netip.Prefix) bool {
		return subnet.IsSingleIP() && !subnet.Addr().IsLoopback()
	})
}

func (p *planner) networks(list []config.Network) []netip.Prefix { return p.group(list).Networks }

func (p *planner) planGate(cfg *config.Config) {
	// The default has "links", and a link may lead to the Internet. So only an
	// interface that is named lets in all that arrives on it.
	named := slices.DeleteFunc(slices.Clone(cfg.Allow), func(n config.Network) bool { return n.Name == "links" })
	allow := access.Group{Networks: p.networks(cfg.Allow), Interfaces: p.group(named).Interfaces}
	for _, target := range p.Targets {
		if target.CarriesMulticast() {
			allow.Networks = append(allow.Networks, target.Subnets()...)
		} else { // a tunnel's peers need not be in any subnet of its own
			allow.Interfaces = append(allow.Interfaces, target.Name)
		}
	}
	p.Gate = access.Gate{
		Machine: access.NewMachine(p.Bridge.Interfaces),
		Allow:   allow, Deny: p.clients(cfg.Deny), Resolvers: p.networks(cfg.TrustedResolvers),
	}
	for _, n := range p.named(cfg.Deny) {
		p.denied = append(p.denied, wire.Printable(n.word))
	}
	p.denied = distinct(p.denied)
}

// localNetworks returns the subnets of the links and of the shares' targets.
func (p *planner) localNetworks() (subnets []netip.Prefix) {
	for _, l := range p.Published() {
		subnets = append(subnets, l.State.Subnets()...)
	}
	for _, target := range p.Targets {
		subnets = append(subnets, target.Subnets()...)
	}
	return subnets
}

// planInterfaces lists the interfaces that exist now.
func (p *planner) planInterfaces() {
	for _, iface := range p.ifaces.values {
		if iface.Index != 0 {
			p.Bridge.Interfaces = append(p.Bridge.Interfaces, lookup.Interface{Name: iface.Name, Index: iface.Index, Addrs: iface.Addrs})
			p.subnets[iface.Name] = iface.Subnets()
		}
	}
}

func (p *Plan) exists(iface string) bool {
	_, exists := p.subnets[iface]
	return exists
}

func (p *Plan) subnetsOf(iface string) []netip.Prefix { return p.subnets[iface] }
