package access

import (
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/opening"
	"github.com/sdproxy/sdproxy/lookup"
)

// A Rule has the fields of bridge.Rule, which explains them.
type Rule struct {
	Clients                  []netip.Prefix
	Services, DenyServices   []string
	Instances, DenyInstances []string
	Interfaces               []string
	Hosts                    []string
	Shared                   bool
	Devices, DenyDevices     []string
	Open                     opening.Width
	StandIn                  netip.Addr
	SSDP                     []string
	Wake                     bool
}

func (r *Rule) group() Group { return Group{r.Clients, r.Interfaces} }

// Permits reports whether r can show the instance of a service type. An empty
// instance stands for the type itself.
func (r *Rule) Permits(serviceType, instance string) bool {
	return r.judge(Subject{Type: serviceType, Instance: instance}).IsShown()
}

func (r *Rule) permitsHost(host string) bool {
	if r.Hosts == nil {
		return !r.restrictsServices()
	}
	return dnssd.MatchesAny(r.Hosts, host)
}

func (r *Rule) sharesSSDP() bool { return len(r.SSDP) > 0 }

func (r *Rule) deniesServices() bool { return len(r.DenyServices)+len(r.DenyInstances) > 0 }

func (r *Rule) hasDenials() bool { return r.deniesServices() || len(r.DenyDevices) > 0 }

// FiltersDevices reports whether r's verdicts depend on [Subject.Device].
func (r *Rule) FiltersDevices() bool { return r.Devices != nil || len(r.DenyDevices) > 0 }

func (r *Rule) restrictsServices() bool {
	return r.Services != nil || r.Instances != nil || r.deniesServices()
}

func (r *Rule) restricts() bool {
	return r.restrictsServices() || r.FiltersDevices() || r.Hosts != nil && !slices.Contains(r.Hosts, "*")
}

func (r *Rule) showsNothing() bool {
	return r.Services != nil && len(r.Services)+len(r.Hosts) == 0 || r.Devices != nil && len(r.Devices) == 0
}

// shutsOut reports whether r names clients in order to show them nothing. A
// catch-all that shows nothing only speaks of those without a share.
func (r *Rule) shutsOut() bool { return r.showsNothing() && !r.group().isEveryone() }

// Decide returns what client sees of a zone that has rules.
func (m *Machine) Decide(rules []Rule, client lookup.Client) Grant {
	g := Grant{rules: rules, isOperators: client.Role == lookup.Operator}
	if len(rules) == 0 || client.Role == lookup.Operator {
		g.matched = true
		return g
	}
	if client.Role == lookup.WholeLink {
		if !g.bindLink(m.partsOf(client.Interface)) {
			g.bindCatchAll()
		}
	} else {
		g.bindFirstMatch(client)
		if m.place(client) != atItsAddress {
			matched, spelt := g.matched, g.spelt // its link can take away, but not give
			g.bindLink(m.partsOf(client.Interface))
			g.matched, g.spelt = matched, spelt
		}
	}
	arrived, belongs := m.linksOf(client)
	for i := range rules {
		if r := &rules[i]; r.Shared && slices.Contains(r.Interfaces, arrived) && slices.Contains(r.Interfaces, belongs) {
			g.shares = append(g.shares, i)
			g.spelt = append(g.spelt, SpeltOut(r.Hosts)...)
		}
	}
	return g
}

// firstMatch returns the first rule that holds all of client, or -1. It binds
// the earlier ones that may hold some of it.
func (g *Grant) firstMatch(client lookup.Client) int {
	for i := range g.rules {
		if g.rules[i].Shared {
			continue
		}
		switch g.rules[i].group().membership(client) {
		case inside:
			return i
		case partly:
			g.bind(i)
		case outside:
		}
	}
	return -1
}

func (g *Grant) bindFirstMatch(client lookup.Client) {
	if i := g.firstMatch(client); i >= 0 {
		g.match(i)
	}
}

// bindLink binds the rule that names each part of a link, and reports whether
// there was any.
func (g *Grant) bindLink(parts []lookup.Client) (named bool) {
	for _, part := range parts {
		if i := g.firstMatch(part); i >= 0 && !g.rules[i].group().isEveryone() {
			g.match(i)
			named = true
		}
	}
	return named
}

func (g *Grant) bindCatchAll() {
	if i := slices.IndexFunc(g.rules, func(r Rule) bool { return !r.Shared && r.group().isEveryone() }); i >= 0 {
		g.match(i)
	}
}

func (g *Grant) match(i int) {
	g.bind(i)
	g.matched, g.spelt = true, append(g.spelt, SpeltOut(g.rules[i].Hosts)...)
}

func (g *Grant) bind(i int) {
	if g.rules[i].restricts() && !slices.Contains(g.bound, i) {
		g.bound = append(g.bound, i)
	}
}
