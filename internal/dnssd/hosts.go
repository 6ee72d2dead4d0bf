package dnssd

import (
	"errors"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strings"
	"unicode"

	"github.com/sdproxy/sdproxy/wire"
)

// Slashes and brackets are common in instance names and mean nothing there.
var (
	literalPattern = strings.NewReplacer(`\`, `\\`, `[`, `\[`, "/", "\x00")
	literalText    = strings.NewReplacer("/", "\x00")
)

// MatchesAny reports whether one of patterns matches text, in any case. In a
// pattern, * is any text and ? any character.
func MatchesAny(patterns []string, text string) bool {
	text = literalText.Replace(strings.ToLower(text))
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		matched, _ := path.Match(literalPattern.Replace(strings.ToLower(pattern)), text) // every pattern is well formed
		return matched
	})
}

// MatchesHost reports whether one of patterns, as [ParseHostPattern] returns
// them, matches all that precedes .local in the name of a host.
func MatchesHost(patterns []string, host wire.Name) bool {
	relative, isLocal := host.Rebase(Local, wire.Name{})
	if !isLocal || relative.IsRoot() {
		return false
	}
	return MatchesAny(patterns, strings.Join(slices.Collect(relative.Labels()), "."))
}

// ParseHostPattern reads a host's name or a pattern, with or without .local,
// and returns it in lower case and without.
func ParseHostPattern(text string) (string, error) {
	pattern, isLocal := strings.CutSuffix(strings.TrimSuffix(Fold(strings.TrimSpace(text)), "."), ".local")
	labels := strings.Split(pattern, ".")
	_, notAddress := netip.ParseAddr(pattern)
	switch {
	case pattern == "":
		return "", errors.New(`a host's name is empty; write one like "nas", or "*" for every host`)
	case notAddress == nil:
		return "", fmt.Errorf(`%q is an address; write the host's name, like "nas" for nas.local`, text)
	case strings.ContainsFunc(pattern, isNeverInHost), slices.Contains(labels, ""):
		return "", fmt.Errorf(`%q is not a host's name or a pattern; write each by itself, like ["nas", "esp-*"], where * is any text and ? any character`, text)
	case pattern[0] == '_' && len(labels) > 1:
		return "", fmt.Errorf("%q is a service type; list it in services", text)
	case len(labels) > 1 && !isLocal:
		return "", fmt.Errorf("%q is not in .local; write the name without its domain, like %q", text, labels[0])
	case slices.ContainsFunc(labels, func(label string) bool { return len(label) > MaxLabel }):
		return "", fmt.Errorf("%q is longer than a host's name can be; keep it to %d bytes", text, MaxLabel)
	}
	return pattern, nil
}

func isNeverInHost(c rune) bool {
	return unicode.IsSpace(c) || unicode.IsControl(c) || strings.ContainsRune(`,:/\[]{}|`, c)
}
