package access

import "github.com/sdproxy/sdproxy/lookup"

// A Basis is the rules behind a [Grant], by their places. The caller must not change it.
type Basis struct {
	// IsMatched is set if a rule names the client. It then sees what all of Bound permit.
	IsMatched bool
	// Bound are the rules that restrict it, and Shares those that add to what it sees.
	Bound, Shares []int
}

// Basis returns the rules behind g, for those who put it into words.
func (g *Grant) Basis() Basis { return Basis{g.matched, g.bound, g.shares} }

// FirstMatch returns the place of the rule that applies to a host, or -1.
func FirstMatch(rules []Rule, client lookup.Client) int {
	g := Grant{rules: rules}
	return g.firstMatch(client)
}
