package plan

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/wire"
)

const nothing, everything = "nothing", "everything"

// describe says what a decision shows, in the words of the rules behind it. Of
// what a rule shows, only the services and hosts in carried count.
func (a *account) describe(d decision, carried config.Rule) string {
	if d.grant.IsNothing() {
		return nothing
	}
	basis := d.grant.Basis()
	own, denials := spelledOut(carried), config.Rule{}
	var bound, texts, ssdpTexts []string
	for _, i := range basis.Bound {
		r := a.written[d.places[i]].Rule
		own, denials = within(own, spelledOut(r)), withDenials(denials, spelledOut(r))
		bound = append(bound, fmt.Sprint(d.places[i]+1))
	}
	var parts []config.Rule
	if basis.IsMatched {
		parts = append(parts, own)
	}
	for _, i := range basis.Shares {
		parts = append(parts, partsOf(a.written[d.places[i]].Rule)...)
	}
	for _, part := range parts {
		if !d.grant.ShowsHost("*") { // a rule may leave some of a share's hosts
			part.Hosts = slices.Concat(part.Hosts, hostsWithin(own.Hosts, part.Hosts))
		}
		shown := shownOf(withDenials(part, denials), d.grant)
		text := describe(shown)
		if text == nothing {
			continue
		}
		texts = append(texts, text)
		if slices.ContainsFunc(shown.Services, isSSDP) {
			ssdpTexts = append(ssdpTexts, text)
		}
	}
	join := plus
	if len(ssdpTexts) > 0 {
		join = plusSSDP
	}
	text := join(texts)
	switch {
	case len(texts) == 0:
		return nothing
	case slices.Contains(texts, everything):
		return join(append([]string{everything}, ssdpTexts...))
	case len(bound) > 1:
		return text + ", as far as rules " + List(bound) + " allow,"
	}
	return text
}

func plus(texts []string) string { return strings.Join(distinct(texts), " plus ") }

// plusSSDP is [plus] for texts of which some name SSDP sets. "Everything" leaves
// those out, so beside them it needs a narrower name.
func plusSSDP(texts []string) string {
	var narrowed []string
	for _, text := range texts {
		if rest, ok := strings.CutPrefix(text, everything); ok {
			text = "all mDNS devices" + rest
		}
		narrowed = append(narrowed, text)
	}
	return plus(narrowed)
}

func isSSDP(s config.Service) bool { return slices.ContainsFunc(s.Types, dnssd.IsSSDP) }

// partsOf spells a share out. Its SSDP sets are a part of their own beside "all",
// which does not cover them.
func partsOf(r config.Rule) []config.Rule {
	filter, sets := filterOf(r), r
	if filter.Services != nil || len(filter.SSDP) == 0 {
		return []config.Rule{spelledOut(r)}
	}
	sets.Services, sets.Hosts = slices.DeleteFunc(slices.Clone(r.Services), func(s config.Service) bool { return !isSSDP(s) }), []string{}
	sets.DenyServices = slices.DeleteFunc(slices.Clone(r.DenyServices), func(s config.Service) bool { return !isSSDP(s) })
	return []config.Rule{spelledOut(r), sets}
}

// describeShare is [describe] for a rule that may name SSDP sets.
func describeShare(r config.Rule) string {
	var texts []string
	for _, part := range partsOf(r) {
		texts = append(texts, describe(part))
	}
	if len(texts) == 1 {
		return texts[0]
	}
	return plusSSDP(texts)
}

// spelledOut returns r with its hosts filled in, and nil for all services.
func spelledOut(r config.Rule) config.Rule {
	filter := filterOf(r)
	switch {
	case filter.Services == nil:
		r.Services = nil
	case slices.Contains(Types(r.DenyServices), dnssd.AllTypes):
		r.Services, r.DenyServices = []config.Service{}, nil
	}
	if r.Hosts == nil && !filtersServices(filter) {
		r.Hosts = []string{"*"}
	}
	return r
}

// within returns the part of r that limit lists too. Of two lists of names it keeps one.
func within(r, limit config.Rule) config.Rule {
	if r.Services == nil {
		r.Services = limit.Services
	} else if limit.Services != nil {
		types, kept := Types(limit.Services), []config.Service{}
		for _, s := range r.Services {
			common := slices.DeleteFunc(slices.Clone(s.Types), func(t string) bool { return !slices.Contains(types, t) })
			if len(common) < len(s.Types) {
				s = config.Service{Types: common}
			}
			kept = append(kept, s)
		}
		r.Services = kept
	}
	if limit.Instances != nil {
		r.Instances = limit.Instances
	}
	if limit.Devices != nil {
		r.Devices = limit.Devices
	}
	r.Hosts = append(hostsWithin(r.Hosts, limit.Hosts), hostsWithin(limit.Hosts, r.Hosts)...)
	return r
}

// hostsWithin is never nil, which would stand for all.
func hostsWithin(hosts, patterns []string) []string {
	return slices.DeleteFunc(append([]string{}, hosts...), func(host string) bool { return !dnssd.MatchesAny(patterns, host) })
}

func withDenials(r, other config.Rule) config.Rule {
	r.DenyServices = slices.Concat(r.DenyServices, other.DenyServices)
	r.DenyInstances = distinct(slices.Concat(r.DenyInstances, other.DenyInstances))
	r.DenyDevices = distinct(slices.Concat(r.DenyDevices, other.DenyDevices))
	return r
}

// shownOf leaves out the services and hosts that grant hides, and the denials
// that take nothing from the rest.
func shownOf(r config.Rule, grant *access.Grant) config.Rule {
	r.Hosts = slices.DeleteFunc(append([]string{}, r.Hosts...), func(host string) bool { return !grant.ShowsHost(host) })
	if r.Services == nil {
		return r
	}
	keep := func(list []config.Service, holds func(serviceType string) bool) []config.Service {
		return slices.DeleteFunc(slices.Clone(list), func(s config.Service) bool { return !slices.ContainsFunc(s.Types, holds) })
	}
	denied := Types(r.DenyServices)
	r.Services = keep(r.Services, func(t string) bool { return !slices.Contains(denied, t) && grant.ShowsService(t, "") })
	listed := Types(r.Services)
	r.DenyServices = keep(r.DenyServices, func(t string) bool { return slices.Contains(listed, t) })
	return r
}

// describe says in the user's own words what a rule shows.
func describe(r config.Rule) string {
	r = spelledOut(r)
	text := withHosts(describeServices(r), r.Hosts)
	if !filtersServices(filterOf(r)) && slices.Contains(r.Hosts, "*") {
		text = everything
	}
	switch {
	case text == nothing, isEmpty(r.Devices):
		return nothing
	case r.Devices != nil && text == everything:
		text = deviceWords(r.Devices)
	case r.Devices != nil:
		text += " of " + deviceWords(r.Devices)
	}
	if len(r.DenyDevices) > 0 {
		text += " apart from " + deviceWords(r.DenyDevices)
	}
	return text
}

func describeServices(r config.Rule) string {
	if isEmpty(r.Services) || isEmpty(r.Instances) {
		return nothing
	}
	text := cmp.Or(serviceWords(r.Services), "all services")
	if r.Instances != nil {
		text += " named " + strings.Join(quoted(r.Instances), " or ")
	}
	var exceptions []string
	if len(r.DenyServices) > 0 {
		exceptions = append(exceptions, serviceWords(r.DenyServices))
	}
	if len(r.DenyInstances) > 0 {
		exceptions = append(exceptions, "those named "+strings.Join(quoted(r.DenyInstances), " or "))
	}
	if len(exceptions) > 0 {
		text += " except " + strings.Join(exceptions, " and ")
	}
	return text
}

// isEmpty tells a list of nothing from one that was left out.
func isEmpty[T any](list []T) bool { return list != nil && len(list) == 0 }

func withHosts(services string, hosts []string) string {
	if len(hosts) == 0 {
		return services
	}
	names := wire.Printable(strings.Join(distinct(slices.Clone(hosts)), ".local, ")) + ".local"
	if services == nothing {
		return names
	}
	return services + " and " + names
}

func serviceWords(services []config.Service) string {
	var words []string
	for _, s := range services {
		words = append(words, cmp.Or(s.Name, strings.Join(s.Types, ", ")))
	}
	return wire.Printable(strings.Join(distinct(words), ", "))
}

func deviceWords(patterns []string) string {
	if len(patterns) == 1 {
		return "the device " + quoted(patterns)[0]
	}
	return "the devices " + List(quoted(patterns))
}

func quoted(patterns []string) (texts []string) {
	for _, pattern := range patterns {
		texts = append(texts, escape.Quote(escape.Text(pattern)))
	}
	return texts
}

// nameOf returns what the user calls a domain: its interface, if it is a link's.
func (p *Plan) nameOf(domain wire.Name) string {
	if i, ok := p.linkByDomain[domain.Fold()]; ok {
		return wire.Printable(p.Links[i].Interface)
	}
	return cmp.Or(p.titles[domain.Fold()], catalog.Display(domain))
}
