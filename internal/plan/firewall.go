package plan

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/opening"
	"github.com/sdproxy/sdproxy/wire"
)

// Openings says what the shares open in the firewall, a sentence each.
func (p *Plan) Openings() (lines []string) {
	extents := map[opening.Width]string{opening.Ports: "each shared service's port only", opening.Devices: "any port of each shared device"}
	isLocal := func(zone int) bool { return !p.Bridge.Zones[zone].Remote }
	var opened relation[sight]
	for _, f := range p.Feeds {
		if f.open != opening.None && f.What != nothing && slices.ContainsFunc(p.zonesOf(f.From), isLocal) {
			opened.add(sight{f.What, extents[f.open]}, wire.Printable(f.Target), f.Source)
		}
	}
	for _, s := range opened.statements() {
		lines = append(lines, fmt.Sprintf("%s may connect to %s on %s: %s", List(s.who), s.key.what, s.where, s.key.how))
	}
	return lines
}

// An Ingress is what a firewall must let in for the proxy itself. Its interfaces
// need not exist now.
type Ingress struct {
	// Multicast are the interfaces on which it takes part in discovery.
	Multicast []string
	// Clients and ClientNetworks are from where it is asked by DNS and DNS Push.
	Clients        []string
	ClientNetworks []netip.Prefix
	// Unnamed are interfaces whose clients are served, though nothing names them.
	Unnamed []string
	// Patterns are those in the configuration that stand for Multicast and for Clients.
	MulticastPatterns, ClientPatterns []string
	// Wake is from where Wake-on-LAN is relayed.
	Wake Arrivals
	// DNS and TLS are the ports that other machines can reach.
	DNS, TLS []uint16
	// SSDPSources are where it looks for SSDP devices, and SSDPTargets where it answers for them.
	SSDPSources, SSDPTargets Arrivals
}

// Arrivals are some interfaces, and the patterns in the configuration that stand for them.
type Arrivals struct{ Names, Patterns []string }

func (a *Arrivals) add(namesOrPatterns ...string) {
	for _, text := range namesOrPatterns {
		list := &a.Patterns
		if isLiteral(text) {
			list = &a.Names
		}
		if !slices.Contains(*list, text) {
			*list = append(*list, text)
		}
	}
}

func (in *Ingress) addSSDP(p *Plan) {
	for _, f := range p.Feeds {
		if len(f.SSDP) == 0 {
			continue
		}
		for _, l := range p.Published() {
			if p.Includes(f.From, l.Domain) && !IsTunnel(l.State) {
				in.SSDPSources.add(l.Interface)
			}
		}
		if f.Multicast || !p.exists(f.Target) {
			in.SSDPTargets.add(f.Target)
		}
	}
}

// Ingress returns that for cfg, from which p was made.
func (p *Plan) Ingress(cfg *config.Config) Ingress {
	in := Ingress{DNS: outwardPorts(cfg.Listen.DNS), TLS: outwardPorts(cfg.Listen.TLS)}
	for _, l := range p.Links {
		if !IsTunnel(l.State) {
			in.Multicast = append(in.Multicast, l.Interface)
		}
		if p.IsShownAnything(l.Interface) || l.State.Index == 0 && !l.Implied {
			in.Clients = append(in.Clients, l.Interface)
		}
	}
	for _, target := range p.Targets {
		if target.Index == 0 { // it may turn out to have multicast
			in.Multicast = append(in.Multicast, target.Name)
		}
		in.Clients = append(in.Clients, target.Name)
	}
	in.addWritten(cfg)
	in.addSSDP(p)
	in.addWakes(p, cfg)
	for _, iface := range p.Bridge.Interfaces {
		isNamed := slices.Contains(in.Clients, iface.Name) || matchesAny(in.ClientPatterns, iface.Name)
		switch {
		case isNamed:
			in.Clients = append(in.Clients, iface.Name)
		case !slices.ContainsFunc(iface.Addrs, isLoopbackPrefix) && p.IsShownAnything(iface.Name):
			in.Unnamed = append(in.Unnamed, iface.Name)
		}
	}
	in.Multicast, in.Clients = distinct(in.Multicast), distinct(slices.DeleteFunc(in.Clients, isPrivate))
	in.ClientNetworks = distinctBy(in.ClientNetworks, netip.Prefix.Masked)
	return in
}

// addWritten adds the patterns, and the clients that are named outside shares.
func (in *Ingress) addWritten(cfg *config.Config) {
	named := slices.Concat(cfg.Allow, cfg.TrustedResolvers)
	var rules []config.Rule
	for _, l := range slices.Concat(cfg.Links, cfg.ImpliedLinks()) {
		in.MulticastPatterns, rules = append(in.MulticastPatterns, l.Interface), append(rules, l.Rules...)
	}
	for _, r := range cfg.Remotes {
		rules = append(rules, r.Rules...)
	}
	for _, r := range rules {
		named = append(named, r.Clients...)
	}
	shares := slices.Clone(cfg.Shares)
	for _, j := range cfg.Joins {
		shares = append(shares, j.Share())
	}
	for _, s := range shares {
		in.MulticastPatterns, in.ClientPatterns = append(in.MulticastPatterns, s.To...), append(in.ClientPatterns, s.To...)
		if len(filterOf(ruleOf(s)).SSDP) == 0 {
			continue
		}
		in.SSDPTargets.add(slices.DeleteFunc(slices.Clone(s.To), isLiteral)...)
		if s.FromDomain.IsRoot() && !isLiteral(s.From) {
			in.SSDPSources.add(s.From)
		}
	}
	for _, n := range named {
		switch {
		case n.Name == "":
			in.ClientNetworks = append(in.ClientNetworks, n.Prefix)
		case n.Name == "private", n.Name == "links":
		case isLiteral(n.Name):
			in.Clients = append(in.Clients, n.Name)
		default:
			in.ClientPatterns = append(in.ClientPatterns, n.Name)
		}
	}
	in.MulticastPatterns = distinct(slices.DeleteFunc(in.MulticastPatterns, isLiteral))
	in.ClientPatterns = distinct(slices.DeleteFunc(in.ClientPatterns, isLiteral))
}

func matchesAny(patterns []string, iface string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return matches(pattern, iface) })
}

func isLoopbackPrefix(prefix netip.Prefix) bool { return prefix.Addr().IsLoopback() }

func outwardPorts(listeners []string) (ports []uint16) {
	for _, listener := range listeners {
		host, _, _ := net.SplitHostPort(listener)
		bound, _ := netip.ParseAddr(host)
		if !bound.IsLoopback() && !strings.EqualFold(host, "localhost") && Port(listener) != 0 {
			ports = append(ports, Port(listener))
		}
	}
	slices.Sort(ports)
	return slices.Compact(ports)
}
