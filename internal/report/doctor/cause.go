package doctor

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

func isLocal(ifaces []ifwatch.Interface, addr netip.Addr) bool {
	return addr.IsLoopback() || slices.ContainsFunc(ifaces, func(iface ifwatch.Interface) bool { return isOwn(iface, addr) })
}

// listensAt reports whether an address is the proxy's own DNS listener.
func (p *proxy) listensAt(address netip.AddrPort) bool {
	return isLocal(p.ifaces, address.Addr()) && slices.ContainsFunc(p.config.Listen.DNS, func(listen string) bool {
		if bound, err := netip.ParseAddrPort(listen); err == nil && !bound.Addr().IsUnspecified() {
			return bound == address
		}
		return plan.Port(listen) == address.Port()
	})
}

func (p *proxy) grant(rules []bridge.Rule, client lookup.Client) access.Grant {
	var converted []access.Rule
	for _, r := range rules {
		converted = append(converted, access.Rule(r))
	}
	return p.plan.Gate.Machine.Decide(converted, client)
}

// accessCause finds whether the proxy itself keeps a domain from a resolver,
// which looks from outside like a lack of forwarding or of enumeration. isNamed
// says that the user chose the resolver.
func (p *proxy) accessCause(domain wire.Name, resolver netip.AddrPort, isNamed bool) (cause finding, found bool) {
	if !resolver.IsValid() {
		return finding{}, false
	}
	// A query from this machine has the address that it is sent to as its source.
	from, isDirect := resolver.Addr(), p.listensAt(resolver)
	to := p.plan.DNSAddress(p.config).Addr()
	if isDirect {
		to = from
	} else if isLocal(p.ifaces, from) {
		from = to
	}
	client, _ := p.plan.Gate.Machine.Arrival(from, to, 0)
	who := "the resolver (" + from.String() + ")"

	var causes []string
	zones := p.zonesOf(domain)
	for _, z := range zones {
		if grant := p.grant(z.Rules, client); grant.IsNothing() {
			causes = append(causes, "on "+p.plan.Title(z.Domain)+", "+grant.Explain(access.Subject{}).String())
		}
	}
	isAdmitted := p.plan.Gate.Admits(client)
	isHidden := len(zones) > 0 && len(causes) == len(zones)
	namesItsClients := isAdmitted && p.plan.Gate.Trusts(client)
	switch {
	case !from.IsValid(), isAdmitted && !isHidden:
		return finding{}, false
	case isDirect && !isNamed, namesItsClients:
		return skip("resolver", "the rules hide the domain from this machine, which says nothing of its clients; run \"sdproxy doctor\" on one"), true
	case !isAdmitted:
		return fault("proxy", "refuses "+who, `list it in "allow", and not in "deny"`), true
	}
	return fault("resolver", "the rules hide the domain from "+who+": "+strings.Join(causes, "; "),
		"put it in trusted_resolvers and have it send Client Subnet, or give it a rule with what all of its clients may see "+
			"(on this machine, a share to lo)"), true
}
