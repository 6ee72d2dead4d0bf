package access_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"pgregory.net/rapid"
)

// The model says in the plainest way who may see what. It knows where each host
// really is, which the proxy does not.

// A thing is a service on its host, or a host alone.
type thing struct{ instance, serviceType, host, address string }

var things = []thing{
	{"Lobby", "_ipp._tcp", "brother", "10.0.0.11"},
	{"Payroll", "_ipp._tcp", "xerox", "10.0.0.12"},
	{"Backups", "_smb._tcp", "synology", "10.0.0.13"},
	{host: "thinkpad", address: "10.0.0.14"},
}

// A host is a client as it really is.
type host struct{ link, address string }

// An entry is a rule or a share. A nil list is left out.
type entry struct {
	who                                                     []string
	services, denyServices, instances, denyInstances, hosts []string
}

type model struct {
	deny          []string
	rules, shares []entry
}

func maybe(t *rapid.T, label string, choices ...[]string) []string {
	return rapid.SampledFrom(append(choices, nil, nil, nil)).Draw(t, label)
}

func anyEntry(who ...[]string) *rapid.Generator[entry] {
	return rapid.Custom(func(t *rapid.T) entry {
		return entry{
			who:           rapid.SampledFrom(who).Draw(t, "who"),
			services:      maybe(t, "services", []string{"_ipp._tcp"}, []string{"_smb._tcp"}),
			denyServices:  maybe(t, "deny_services", []string{"_smb._tcp"}, nil, nil),
			instances:     maybe(t, "instances", []string{"Lobby"}, nil, nil),
			denyInstances: maybe(t, "deny_instances", []string{"Payroll"}),
			hosts:         maybe(t, "hosts", []string{"thinkpad"}, []string{"*"}, []string{}, nil),
		}
	})
}

var anyModel = rapid.Custom(func(t *rapid.T) model {
	names := [][]string{{"lan"}, {"guest"}, {"wg0"}, {"lo"}, {"lan", "guest"}}
	networks := [][]string{{"192.168.30.0/24"}, {"192.168.1.0/24"}, {"192.168.1.50/32"}, {"192.168.0.0/16"}, nil, nil}
	return model{
		deny:   maybe(t, "deny", []string{"guest"}, []string{"192.168.30.0/24"}, nil, nil, nil),
		rules:  rapid.SliceOfN(anyEntry(slices.Concat(names, networks)...), 0, 3).Draw(t, "rules"),
		shares: rapid.SliceOfN(anyEntry(names...), 0, 3).Draw(t, "shares"),
	}
})

func tomlList(key string, list []string) string {
	if list == nil {
		return ""
	}
	return fmt.Sprintf("%s = %s\n", key, strings.ReplaceAll(fmt.Sprintf("%q", list), " ", ","))
}

func (e entry) toml(whoKey string) string {
	return tomlList(whoKey, e.who) + tomlList("services", e.services) + tomlList("deny_services", e.denyServices) +
		tomlList("instances", e.instances) + tomlList("deny_instances", e.denyInstances) + tomlList("hosts", e.hosts)
}

func (m model) toml() string {
	text := `allow = ["private", "wg0"]` + "\n" + tomlList("deny", m.deny) +
		"[[merge]]\ndomain = 'all.home.arpa'\nfrom = ['iot.home.arpa']\n[[link]]\ninterface = 'iot'\n"
	for _, rule := range m.rules {
		text += "[[link.rule]]\n" + rule.toml("clients")
	}
	for _, share := range m.shares {
		text += "[[share]]\nfrom = 'iot'\n" + share.toml("to")
	}
	return text
}

func (h host) isIn(who []string) bool {
	return slices.ContainsFunc(who, func(name string) bool {
		network, err := netip.ParsePrefix(name)
		return name == h.link || err == nil && network.Contains(netip.MustParseAddr(h.address))
	})
}

func (e entry) denies(t thing) bool {
	return slices.Contains(e.denyServices, t.serviceType) || slices.Contains(e.denyInstances, t.instance)
}

func (e entry) showsService(t thing) bool {
	hasType := e.services == nil || slices.Contains(e.services, t.serviceType)
	hasInstance := e.instances == nil || slices.Contains(e.instances, t.instance)
	return hasType && hasInstance && !e.denies(t)
}

func (e entry) showsHost(t thing) bool {
	if e.hosts == nil {
		return slices.Concat(e.services, e.denyServices, e.instances, e.denyInstances) == nil
	}
	return slices.Contains(e.hosts, "*") || slices.Contains(e.hosts, t.host)
}

// visible returns the instances and hosts that h may know of, if it is served.
func (m model) visible(h host) (names []string) {
	var rule entry
	i := slices.IndexFunc(m.rules, func(r entry) bool { return r.who == nil || h.isIn(r.who) })
	if i >= 0 {
		rule = m.rules[i]
	}
	hasRule := i >= 0 || len(m.rules)+len(m.shares) == 0
	ruleHasDenials := rule.denyServices != nil || rule.denyInstances != nil
	for _, t := range things {
		seesService, seesHost := hasRule && rule.showsService(t), hasRule && rule.showsHost(t)
		for _, share := range m.shares {
			if slices.Contains(share.who, h.link) {
				seesService = seesService || share.showsService(t) && !rule.denies(t)
				seesHost = seesHost || share.showsHost(t) && !ruleHasDenials
			}
		}
		if seesService && t.instance != "" {
			names, seesHost = append(names, t.instance), true
		}
		if seesHost {
			names = append(names, t.host)
		}
	}
	return names
}
