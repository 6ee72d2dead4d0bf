package plan

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/wire"
)

// Sights says who sees what, in the words of cfg: a line for each share's target,
// each rule, and each zone that is open to all.
func (p *Plan) Sights(cfg *config.Config) (lines []string) {
	for _, f := range p.Feeds {
		if !f.Shared {
			continue
		}
		line := fmt.Sprintf("%s sees %s on %s", wire.Printable(f.Target), f.What, f.Source)
		if !f.Multicast && p.exists(f.Target) {
			line += " (by DNS and Push only)"
		}
		lines = append(lines, line)
	}
	for _, l := range p.Published() {
		lines = append(lines, p.ruleSights(l.Domain, l.Rules)...)
	}
	for _, r := range cfg.Remotes {
		lines = append(lines, p.ruleSights(r.Domain, r.Rules)...)
	}
	for _, d := range p.Declared {
		if !d.OnLink {
			lines = append(lines, p.ruleSights(d.Domain, d.Rules)...)
		}
	}
	return lines
}

func (p *Plan) ruleSights(domain wire.Name, rules []config.Rule) (lines []string) {
	source := p.nameOf(domain)
	if len(p.zone(domain).Rules) == 0 {
		return []string{"every allowed client sees everything on " + source}
	}
	everyone := "everyone"
	for _, r := range rules {
		if r.Clients == nil { // later rules are never reached
			return append(lines, fmt.Sprintf("%s sees %s on %s", everyone, describe(r), source))
		}
		lines = append(lines, fmt.Sprintf("%s sees %s on %s", cmp.Or(networkWords(r.Clients), "nobody"), describe(r), source))
		everyone = "everyone else"
	}
	return append(lines, "others see nothing on "+source)
}

func networkWords(list []config.Network) string {
	var words []string
	for _, n := range list {
		words = append(words, cmp.Or(n.Name, n.Prefix.String()))
	}
	return wire.Printable(strings.Join(words, ", "))
}
