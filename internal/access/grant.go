package access

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/internal/opening"
)

// A Grant is what one client sees of one zone: what all of its bound rules
// permit, if one matched it, and what any of its shares permits, unless a bound
// rule denies that.
type Grant struct {
	rules       []Rule
	matched     bool
	isOperators bool
	// bound and shares index rules.
	bound, shares []int
	// spelt are the hosts that the rules which matched, and the shares, spell out.
	spelt []string
}

// Key is the same for two grants of one zone only if they show the same.
func (g *Grant) Key() string {
	switch {
	case g.isOperators && slices.ContainsFunc(g.rules, func(r Rule) bool { return r.sharesSSDP() }):
		return "operator"
	case g.IsEverything() && !g.showsSSDP():
		return ""
	}
	return fmt.Sprint(g.matched, g.bound, g.shares)
}

func (g *Grant) some(indexes []int, holds func(*Rule) bool) bool {
	return slices.ContainsFunc(indexes, func(i int) bool { return holds(&g.rules[i]) })
}

func (g *Grant) every(indexes []int, holds func(*Rule) bool) bool {
	return !g.some(indexes, func(r *Rule) bool { return !holds(r) })
}

func (g *Grant) isShutOut() bool { return g.some(g.bound, (*Rule).shutsOut) }

// SpeltHosts returns the hosts that are believed whatever they claim.
func (g *Grant) SpeltHosts() []string { return g.spelt }

func (g *Grant) showsSSDP() bool { return g.some(g.shares, (*Rule).sharesSSDP) }

// IsEverything reports whether nothing is hidden, apart from SSDP devices.
func (g *Grant) IsEverything() bool {
	if g.matched && len(g.bound) == 0 {
		return true
	}
	hasWholeShare := g.some(g.shares, func(r *Rule) bool { return !r.restricts() })
	return hasWholeShare && !g.isShutOut() && !g.some(g.bound, (*Rule).hasDenials)
}

// IsNothing reports whether everything is hidden.
func (g *Grant) IsNothing() bool {
	byRules := g.matched && !g.some(g.bound, (*Rule).showsNothing)
	byShares := !g.isShutOut() && !g.every(g.shares, (*Rule).showsNothing)
	return !byRules && !byShares
}

// ShowsService reports whether the instance of a service type can be seen. An
// empty instance stands for the type itself.
func (g *Grant) ShowsService(serviceType, instance string) bool {
	return g.Explain(Subject{Type: serviceType, Instance: instance}).IsShown()
}

// ShowsHost reports whether a host, named without its domain, can be seen even
// though no service that is seen points at it.
func (g *Grant) ShowsHost(host string) bool { return g.Explain(Subject{Host: host}).IsShown() }

// FiltersDevices reports whether a verdict can depend on [Subject.Device].
func (g *Grant) FiltersDevices() bool {
	hidesSomething := !g.IsEverything() || g.showsSSDP()
	return hidesSomething && g.some(slices.Concat(g.bound, g.shares), (*Rule).FiltersDevices)
}

// Opens reports whether one of its shares has the firewall opened.
func (g *Grant) Opens() bool {
	return g.some(g.shares, func(r *Rule) bool { return r.Open != opening.None })
}

// StandIn returns the address that one of its shares gives for every host, if any.
func (g *Grant) StandIn() netip.Addr {
	for _, i := range g.shares {
		if addr := g.rules[i].StandIn; addr.IsValid() {
			return addr
		}
	}
	return netip.Addr{}
}

// Opening returns what g shows through its shares of one width alone.
func (g *Grant) Opening(width opening.Width) Grant {
	return g.through(func(r *Rule) bool { return r.Open == width })
}

// through returns what g shows through some of its shares alone.
func (g *Grant) through(isChosen func(*Rule) bool) Grant {
	shares := slices.DeleteFunc(slices.Clone(g.shares), func(i int) bool { return !isChosen(&g.rules[i]) })
	return Grant{rules: g.rules, bound: g.bound, shares: shares, spelt: g.spelt}
}

// Types returns all the service types that can be seen, and perhaps more. It is
// nil if they cannot be listed.
func (g *Grant) Types() []string {
	listsTypes := func(r *Rule) bool { return r.Services != nil }
	if g.matched && !g.some(g.bound, listsTypes) || !g.every(g.shares, listsTypes) {
		return nil
	}
	types := []string{}
	for _, i := range slices.Concat(g.bound, g.shares) {
		types = append(types, g.rules[i].Services...)
	}
	slices.Sort(types)
	return slices.Compact(types)
}
