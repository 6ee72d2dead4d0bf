package doctor

import (
	"context"
	"fmt"
	"slices"

	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/wire"
)

// examineSets leaves the sets that do not work to the proxy's own problems.
func (p *proxy) examineSets(ctx context.Context) []finding {
	var sets []status.FirewallSet
	if !p.config.OpensFirewall() || p.get(ctx, "/api/v1/firewall", &sets) != nil {
		return nil
	}
	return judgeSets(sets)
}

func judgeSets(sets []status.FirewallSet) []finding {
	if len(sets) == 0 {
		return nil
	}
	// One who shares only ports needs no rule for whole devices.
	isAnyUsed := slices.ContainsFunc(sets, func(s status.FirewallSet) bool { return !s.Unused })
	var unused []string
	elements := 0
	for _, s := range sets {
		elements += s.Elements
		if s.Unused && (s.Elements > 0 || !isAnyUsed) {
			unused = append(unused, wire.Printable(string(s.Name)))
		}
	}
	table := wire.Printable(sets[0].Table)
	if len(unused) > 0 {
		return []finding{warning("firewall", "no rule in the table "+table+" uses "+few(unused)+", so what the proxy puts there opens nothing",
			`add the rules that "sdproxy firewall-config" prints to the forward chain, ahead of any that drops`)}
	}
	return []finding{ok("firewall", fmt.Sprintf("the proxy keeps its sets in the table %s; elements now: %d", table, elements))}
}
