package status

import (
	"slices"

	"github.com/sdproxy/sdproxy/internal/system/nftset"
)

// Firewall keeps the nftables sets.
type Firewall interface {
	Status() nftset.Status
	Unused() ([]nftset.Set, error)
}

func (s State) firewall() nftset.Status {
	if s.Firewall == nil {
		return nftset.Status{}
	}
	return s.Firewall.Status()
}

// FirewallProblem grades p.
func FirewallProblem(p nftset.Problem) Problem {
	return Problem{Severity: SeverityProblem, Text: p.Text, Remedy: p.Remedy}
}

// A FirewallSet is an item of /api/v1/firewall: a set that the proxy keeps with success.
type FirewallSet struct {
	Table    string     `json:"table"`
	Name     nftset.Set `json:"name"`
	Elements int        `json:"elements"`
	// Unused is set if no rule in the table looks at it.
	Unused bool `json:"unused"`
}

func (s State) firewallSets() []FirewallSet {
	status, sets := s.firewall(), []FirewallSet{}
	for _, name := range nftset.Sets(status.Table.Family) {
		if elements, works := status.Elements[name]; works {
			sets = append(sets, FirewallSet{Table: status.Table.String(), Name: name, Elements: elements})
		}
	}
	return sets
}

func (h *Handler) firewall() []FirewallSet {
	state := h.daemon.State()
	sets := state.firewallSets()
	if len(sets) == 0 {
		return sets
	}
	unused, _ := state.Firewall.Unused() // a table that cannot be read becomes a problem
	for i, set := range sets {
		sets[i].Unused = slices.Contains(unused, set.Name)
	}
	return sets
}
