package snippet

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

var homeArpa = wire.MustName("home.arpa")

// An alphabet is what a resolver that has no escapes takes literally in a label.
type alphabet struct {
	resolver    string
	punctuation string
	description string
}

// suffix returns the longest one of name that can be written.
func (a alphabet) suffix(name wire.Name) wire.Name {
	suffix := name
	for label, rest := name.Cut(); label != ""; label, rest = rest.Cut() {
		if !isPlain(label, a.punctuation) || strings.Contains(label, "  ") {
			suffix = rest
		}
	}
	return suffix
}

// domains returns those that cover the zones, each once. A zone that cannot be
// written is covered by an ancestor, unless that would take names from others.
func (w *writer) domains(a alphabet) (domains []wire.Name, err error) {
	for _, z := range w.zones {
		domain := a.suffix(z.Apex)
		if domain != z.Apex {
			if !w.isOurs(domain) {
				return nil, fmt.Errorf("%s cannot name the domain %q, and forwarding all of %q would break the other names there; "+
					"use only %s in the domain, move it under home.arpa, or use a resolver that can name it, such as Unbound",
					a.resolver, z.Apex, domain, a.description)
			}
			w.line("# %s cannot name %s, so all of %s is sent.", a.resolver, z.Apex.ZoneText(), bare(domain))
		}
		if !slices.ContainsFunc(domains, domain.Equal) {
			domains = append(domains, domain)
		}
	}
	return domains, nil
}

func (w *writer) isOurs(domain wire.Name) bool {
	return domain.Within(homeArpa) || slices.ContainsFunc(w.zones, func(z bridge.ZoneInfo) bool { return domain.Within(z.Apex) })
}

func isPlain(text, punctuation string) bool {
	return strings.Trim(dnssd.Fold(text), "abcdefghijklmnopqrstuvwxyz0123456789"+punctuation) == ""
}

// bare returns a name's zone-file text without the final dot.
func bare(name wire.Name) string { return strings.TrimSuffix(name.ZoneText(), ".") }

func holdsHosts(apex wire.Name) bool {
	first, _ := apex.Cut()
	return !dnssd.IsReverse(apex) && first != "_dns-sd"
}
