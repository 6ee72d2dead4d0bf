package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// Warnings returns one for each domain or interface with a character that cannot
// be seen. That is legal, but probably not meant.
func (c *Config) Warnings() (warnings []string) {
	check := func(key, text string) {
		if found := dnssd.Invisible(text); found != "" {
			warnings = append(warnings, fmt.Sprintf("the %s %+q has %s in it; type it again unless that is meant", key, text, found))
		}
	}
	domains := slices.Concat(c.Enumeration.Domains, c.Enumeration.Browse)
	for _, l := range c.Links {
		check("interface", l.Interface)
		domains = append(domains, l.Domain, l.HostDomain)
	}
	for _, s := range c.Shares {
		check("share's source", s.From)
		for _, target := range s.To {
			check("interface", target)
		}
	}
	for _, j := range c.Joins {
		for _, target := range j.To {
			check("interface", target)
		}
	}
	for _, r := range c.Remotes {
		domains = append(domains, r.Domain, r.HostDomain)
	}
	for _, m := range c.Merges {
		domains = append(domains, m.Domain)
	}
	for _, declared := range c.DeclaredDomains() {
		domains = append(domains, declared.Domain)
	}
	for _, peer := range c.Peers {
		domains = append(domains, peer.Domains...)
	}
	for _, domain := range domains {
		check("domain", unescaped(domain))
	}
	return warnings
}

func unescaped(name wire.Name) string { return strings.Join(slices.Collect(name.Labels()), ".") }

// invisibleIn returns the end of a message that names an invisible character in
// the first of its values that is a text or a name, or "".
func invisibleIn(values ...any) string {
	for _, value := range values {
		switch value := value.(type) {
		case wire.Name:
			return invisibleIn(unescaped(value))
		case string:
			if found := dnssd.Invisible(value); found != "" {
				return "; it has " + found + " in it, so type it again"
			}
			return ""
		}
	}
	return ""
}
