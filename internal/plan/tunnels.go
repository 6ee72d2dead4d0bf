package plan

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

// tailnet holds the IPv6 address of every Tailscale interface.
var tailnet = netip.MustParsePrefix("fd7a:115c:a1e0::/48")

// TunnelNotes are for a tunnel's clients that cannot join, as phones cannot.
func (p *Plan) TunnelNotes(cfg *config.Config) (notes []string) {
	if len(cfg.Listen.TLS) > 0 { // where nobody can join, it is advice
		notes = p.tunnelAdvice(cfg, `clients there that do not run "sdproxy join"`)
	}
	onPort53 := listenersOnPort53(cfg)
	var unserved, tailnets, withSSDP []string
	for _, target := range p.Targets {
		if _, isAskedDirectly := EndpointOn(target, onPort53); !isAskedDirectly && p.escapesResolvers(target.Name) {
			unserved = append(unserved, wire.Printable(target.Name))
		}
		sharesSSDP := func(f Feed) bool { return f.Target == target.Name && len(f.SSDP) > 0 }
		if IsTunnel(target) && slices.ContainsFunc(p.Feeds, sharesSSDP) {
			withSSDP = append(withSSDP, wire.Printable(target.Name))
		}
		if isTailscale(target) {
			tailnets = append(tailnets, wire.Printable(target.Name))
		}
	}
	if len(unserved) > 0 {
		notes = append(notes, fmt.Sprintf("%s an address without a subnet, so a client that a resolver names is not known to be there, and gets no share; "+
			"add that address with port 53 to listen.dns (on OpenWrt, set the share's dns_address), or give it a subnet that holds the clients",
			subject(unserved, "has", "have")))
	}
	if len(withSSDP) > 0 {
		notes = append(notes, fmt.Sprintf("%s no multicast, so SSDP devices are found there only through a join; "+
			`at the other end, run "sdproxy join" with --services all,upnp`, subject(withSSDP, "has", "have")))
	}
	if len(tailnets) > 0 {
		notes = append(notes, fmt.Sprintf("Apple devices on %s list no services by themselves, as Tailscale's DNS drops the question of which domains to browse; "+
			`use host names, "sdproxy join", or a program that is given the domain`, List(tailnets)))
	}
	return notes
}

func isTailscale(iface ifwatch.Interface) bool {
	return strings.HasPrefix(iface.Name, "tailscale") || slices.ContainsFunc(RoutableAddresses(iface), tailnet.Contains)
}

func listenersOnPort53(cfg *config.Config) []string {
	return slices.DeleteFunc(slices.Clone(cfg.Listen.DNS), func(address string) bool { return Port(address) != 53 })
}

// lacksSubnet reports whether an interface has only host addresses, such as a /32, of its
// first family. Its clients are then known by their arrival, and not by their addresses.
func (p *Plan) lacksSubnet(iface string) bool {
	isIPv4 := func(subnet netip.Prefix) bool { return subnet.Addr().Is4() }
	all, withClients := p.subnetsOf(iface), p.clientSubnets(iface)
	if slices.ContainsFunc(all, isIPv4) {
		return !slices.ContainsFunc(withClients, isIPv4)
	}
	return len(all) > 0 && len(withClients) == 0
}

// escapesResolvers reports whether resolvers name their clients, but in vain for those on iface.
func (p *Plan) escapesResolvers(iface string) bool {
	return len(p.Gate.Resolvers) > 0 && p.lacksSubnet(iface)
}

func (p *Plan) tunnelAdvice(cfg *config.Config, clients string) (advice []string) {
	client, ok := p.localResolver(cfg)
	if !ok || len(listenersOnPort53(cfg)) > 0 {
		return nil
	}
	hidden := setOf(p.unmatched(client, true))
	isHidden := func(domain wire.Name) bool { return hidden[p.nameOf(domain)] }
	var tunnels relation[string]
	for _, f := range p.Feeds {
		if f.Multicast || !p.exists(f.Target) || !slices.ContainsFunc(p.members(f.From), isHidden) {
			continue
		}
		alternative := ", or put the resolver in trusted_resolvers and have it send Client Subnet"
		if p.lacksSubnet(f.Target) {
			alternative = ""
		}
		tunnels.add(alternative, wire.Printable(f.Target), f.Source)
	}
	for _, s := range tunnels.statements() {
		advice = append(advice, fmt.Sprintf("%s no multicast, so %s need DNS, and a resolver on this machine sees nothing on %s; "+
			"add this machine's address on %s with port 53 to listen.dns%s",
			subject(s.who, "has", "have"), clients, s.where, List(s.who), s.key))
	}
	return advice
}
