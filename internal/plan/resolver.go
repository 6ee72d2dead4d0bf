package plan

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/lookup"
)

// localResolver returns the client that a resolver on this machine would be.
// ok is false if it needs no rule of its own: it names its clients, or cannot ask.
func (p *Plan) localResolver(cfg *config.Config) (client lookup.Client, ok bool) {
	if len(cfg.Listen.DNS) == 0 {
		return client, false
	}
	addr := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	if bound, err := netip.ParseAddrPort(cfg.Listen.DNS[0]); err == nil && !bound.Addr().IsUnspecified() {
		addr = bound.Addr()
	}
	client, _ = p.Gate.Machine.Arrival(addr, addr, 0)
	return client, !p.Gate.Trusts(client)
}

// unmatched returns the names of the zones in which client matches no rule, of
// those that have shares or of those that have rules of their own.
func (p *Plan) unmatched(client lookup.Client, shared bool) (names []string) {
	for _, z := range p.Bridge.Zones {
		var rules []access.Rule
		for _, r := range z.Rules {
			rules = append(rules, access.Rule{Clients: r.Clients, Interfaces: r.Interfaces, Shared: r.Shared})
		}
		grant := p.Gate.Machine.Decide(rules, client)
		if grant.IsNothing() && p.JoinOf(z.Domain) == "" && slices.ContainsFunc(z.Rules, func(r bridge.Rule) bool { return r.Shared == shared }) {
			names = append(names, p.nameOf(z.Domain))
		}
	}
	return names
}

// ResolverNote says which shares a resolver on this machine cannot see, with the
// remedy. It is empty if there are none.
func (p *Plan) ResolverNote(cfg *config.Config) string {
	client, ok := p.localResolver(cfg)
	hidden := p.unmatched(client, true)
	if !ok || len(hidden) == 0 {
		return ""
	}
	return fmt.Sprintf("a resolver on this machine sees nothing on %s unless it sends Client Subnet and is in trusted_resolvers, "+
		"or a share names lo, which shows the same to all of its clients", List(hidden))
}

func (p *Plan) resolverAdvice(cfg *config.Config) (advice []string) {
	client, ok := p.localResolver(cfg)
	if hidden := p.unmatched(client, false); ok && len(hidden) > 0 {
		advice = append(advice, fmt.Sprintf("a resolver on this machine (%v) matches no rule of %s, so clients that ask through it see nothing there; "+
			`put it in trusted_resolvers and have it send Client Subnet ("sdproxy resolver-config dnsmasq --client-subnet"), `+
			"or give it a rule with what all of its clients may see", client.Subnet.Addr(), List(hidden)))
	}
	if len(cfg.Listen.TLS) == 0 {
		return append(advice, p.tunnelAdvice(cfg, "clients there")...)
	}
	return advice
}
