package plan

import (
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/dnssd"
)

// A writtenRule is a rule or a share in the user's words.
type writtenRule struct {
	config.Rule
	networks []network
}

func (p *planner) rule(r config.Rule) bridge.Rule {
	rule, clients := filterOf(r), p.clients(r.Clients)
	rule.Clients, rule.Interfaces = clients.Networks, clients.Interfaces
	if r.Clients == nil {
		rule.Clients = everyone
	}
	return rule
}

// filterOf returns what r shows, as a rule without clients.
func filterOf(r config.Rule) bridge.Rule {
	rule := bridge.Rule{
		Services: Types(r.Services), DenyServices: Types(r.DenyServices),
		Instances: r.Instances, DenyInstances: r.DenyInstances, Hosts: r.Hosts,
		Devices: r.Devices, DenyDevices: r.DenyDevices,
	}
	rule.SSDP = slices.DeleteFunc(dnssd.SSDPAmong(rule.Services), func(t string) bool { return slices.Contains(rule.DenyServices, t) })
	// To the bridge, no list is every type and an empty list is none.
	if slices.Contains(rule.DenyServices, dnssd.AllTypes) {
		rule.Services, rule.DenyServices, rule.SSDP = []string{}, nil, nil
	} else if slices.Contains(rule.Services, dnssd.AllTypes) {
		rule.Services = nil
	}
	return rule
}

func filtersServices(r bridge.Rule) bool {
	return r.Services != nil || r.Instances != nil || len(r.DenyServices)+len(r.DenyInstances) > 0
}

// Types returns the service types in a list, each once. It is nil only if the
// list is.
func Types(services []config.Service) []string {
	if services == nil {
		return nil
	}
	types := []string{}
	for _, s := range services {
		types = append(types, s.Types...)
	}
	slices.Sort(types)
	return slices.Compact(types)
}
