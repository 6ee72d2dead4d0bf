package plan

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/wire"
)

// warnOfFilters warns of those that do something else than they seem to.
func (p *planner) warnOfFilters() {
	var mistakes Alike[keyed[string]]
	for i, z := range p.Bridge.Zones {
		for place, r := range p.written[i] {
			whose := fmt.Sprintf("rule %d of", place+1)
			if z.Rules[place].Shared {
				whose = "a share from"
			}
			for _, mistake := range mistakesIn(r.Rule, z.Remote) {
				mistakes.Add(keyed[string]{whose, mistake}, p.nameOf(z.Domain))
			}
		}
	}
	for mistake, sources := range mistakes.All() {
		p.warn("%s %s %s", mistake.key, List(sources), mistake.text)
	}
}

func mistakesIn(r config.Rule, isRemote bool) (mistakes []string) {
	filter := filterOf(r)
	onlyDenies := filter.Services == nil && r.Instances == nil && r.Hosts == nil
	onlyNamesHosts := r.Services == nil && !filtersServices(filter) && r.Devices == nil && len(r.Hosts) > 0
	switch {
	case onlyDenies && len(r.DenyInstances) > 0:
		mistakes = append(mistakes, "has deny_instances, which hides single services and also ends names such as nas.local; "+
			`to hide a whole device and keep the other names, use deny_devices, or else set hosts = ["*"]`)
	case onlyDenies && len(r.DenyServices) > 0:
		mistakes = append(mistakes, `has deny_services, which also ends names such as nas.local; set hosts = ["*"] to keep them, or hosts = [] if that is meant`)
	case onlyNamesHosts && !slices.Contains(r.Hosts, "*"):
		mistakes = append(mistakes, fmt.Sprintf("shows every service of every device, as hosts limits only names such as %s.local; "+
			`to show only some devices, use devices, or set services = ["all"] if that is meant`, wire.Printable(r.Hosts[0])))
	}
	const remedy = "; name the device or its address, or filter on the proxy that is next to it"
	if isRemote && slices.ContainsFunc(r.DenyDevices, access.IsMAC) {
		mistakes = append(mistakes, "denies a MAC, and a remote's MACs are never known, so it hides every device"+remedy)
	} else if isRemote && slices.ContainsFunc(r.Devices, access.IsMAC) {
		mistakes = append(mistakes, "lists a MAC, and a remote's MACs are never known, so no device matches by it"+remedy)
	}
	return mistakes
}

// A reach is the rules that apply within one network, and what its clients see.
type reach struct {
	rules []int
	whats []string
}

// unreachedAdvice is about the rules whose clients an earlier one takes.
func (a *adviser) unreachedAdvice() (advice []string) {
	var sources Alike[keyed[int]]
	for _, account := range a.accounts() {
		reaches := account.reaches()
		for place := range account.written {
			if text := account.unreached(place, reaches); text != "" {
				sources.Add(keyed[int]{place + 1, text}, account.source)
			}
		}
	}
	for rule, names := range sources.All() {
		advice = append(advice, fmt.Sprintf("rule %d of %s is never reached%s", rule.key, List(names), rule.text))
	}
	return advice
}

// reaches returns the rules that apply within each named network, and what they show.
func (a *account) reaches() map[network]*reach {
	reaches := map[network]*reach{unnamed: {}}
	for _, n := range a.networks() {
		reaches[n] = &reach{}
	}
	for _, s := range a.samples {
		for _, n := range append(a.named.holding(s.Subnet), s.network, unnamed) {
			r := reaches[n]
			r.rules = append(r.rules, s.rule)
			if !s.admission.isRefusal() {
				r.whats = append(r.whats, s.what)
			}
		}
	}
	for _, r := range reaches {
		slices.Sort(r.rules)
		r.rules, r.whats = slices.Compact(r.rules), distinct(r.whats)
	}
	return reaches
}

// unreached says who does not reach a rule and what they see, or nothing if that
// is as it should be: a rule for many networks may well follow one for a few of them.
func (a *account) unreached(place int, reaches map[network]*reach) string {
	r := a.written[place]
	networks := r.networks
	if r.Clients == nil {
		networks = []network{unnamed}
	}
	misses := func(n network) bool {
		_, found := slices.BinarySearch(reaches[n].rules, place)
		return !found
	}
	missing := slices.DeleteFunc(slices.Clone(networks), func(n network) bool { return !misses(n) })
	isWhole := len(missing) == len(networks)
	if !isWhole {
		spelt := setOf(r.Clients)
		missing = slices.DeleteFunc(missing, func(n network) bool {
			isSpelt := n.isInterface && spelt[config.Network{Name: n.word}] || spelt[config.Network{Prefix: n.subnet}]
			return !isSpelt
		})
	}
	if len(missing) == 0 || a.rules[place].Shared {
		return ""
	}
	var who, whats, earlier []string
	for _, n := range missing {
		name := wire.Printable(n.word)
		if !isWhole && n.isInterface && n.subnet.IsValid() {
			name += " (" + n.subnet.String() + ")"
		}
		who, whats = append(who, name), append(whats, reaches[n].whats...)
		for _, rule := range reaches[n].rules {
			earlier = append(earlier, fmt.Sprint(rule+1))
		}
	}
	who, whats, earlier = distinct(who), distinct(whats), distinct(earlier)
	if len(whats) == 0 {
		whats = []string{nothing}
	}
	by, first, effect := "", "rule", sees(who)+" "+whats[0]
	if !isWhole {
		by = " by " + List(who)
	}
	if len(earlier) > 1 {
		first = "rules"
	}
	if len(whats) > 1 || r.Clients == nil {
		effect = "its clients see " + strings.Join(whats, " or ")
	}
	return fmt.Sprintf("%s, as %s %s first, so %s; move it up, or remove it", by, first, subject(earlier, "comes", "come"), effect)
}
