package plan

import (
	"cmp"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// describe says in the user's own words what a rule shows.
func describe(r config.Rule) string {
	text := serviceWords(r.Services)
	switch {
	case r.Services == nil || slices.Contains(Types(r.Services), dnssd.AllTypes):
		text = "everything"
		if filtersServices(filterOf(r)) || r.Hosts != nil {
			text = "all services"
		}
	case len(r.Services) == 0:
		text = "nothing"
	}
	if r.Instances != nil {
		text += " named " + quoted(r.Instances)
	}
	var exceptions []string
	if len(r.DenyServices) > 0 {
		exceptions = append(exceptions, serviceWords(r.DenyServices))
	}
	if len(r.DenyInstances) > 0 {
		exceptions = append(exceptions, "those named "+quoted(r.DenyInstances))
	}
	if len(exceptions) > 0 {
		text += " except " + strings.Join(exceptions, " and ")
	}
	if services := filterOf(r).Services; services != nil && len(services) == 0 || r.Instances != nil && len(r.Instances) == 0 {
		text = "nothing"
	}
	return withHosts(text, r.Hosts)
}

func withHosts(services string, hosts []string) string {
	if len(hosts) == 0 {
		return services
	}
	names := wire.Printable(strings.Join(hosts, ".local, ")) + ".local"
	if services == "nothing" {
		return names
	}
	return services + " and " + names
}

func serviceWords(services []config.Service) string {
	var words []string
	for _, s := range services {
		words = append(words, cmp.Or(s.Name, strings.Join(s.Types, ", ")))
	}
	return wire.Printable(strings.Join(words, ", "))
}

func quoted(patterns []string) string {
	return `"` + wire.Printable(strings.Join(patterns, `" or "`)) + `"`
}

// nameOf returns what the user calls a domain: its interface, if it is a link's.
func (p *Plan) nameOf(domain wire.Name) string {
	if i, ok := p.linkByDomain[domain.Fold()]; ok {
		return wire.Printable(p.Links[i].Interface)
	}
	return catalog.Display(domain)
}
