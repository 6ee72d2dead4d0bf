package dnssd

import (
	"path"
	"slices"

	"github.com/sdproxy/sdproxy/wire"
)

// MatchesHost reports whether one of patterns matches a host in .local.
func MatchesHost(patterns []string, host wire.Name) bool {
	label, _ := host.Cut()
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		matches, _ := path.Match(Fold(pattern), Fold(label))
		return matches
	})
}
