package dnssd

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// AllTypes is what the set "all" expands to.
const AllTypes = "*"

// StaysOnLink reports whether a type makes sense only on the link that has it.
func StaysOnLink(serviceType string) bool { return serviceType == "_sleep-proxy._udp" }

// sets names the service types that one kind of device needs.
var sets = map[string][]string{
	"printers": {"_ipp._tcp", "_ipps._tcp", "_printer._tcp", "_pdl-datastream._tcp"},
	"scanners": {"_uscan._tcp", "_uscans._tcp", "_scanner._tcp"},
	"airplay":  {"_airplay._tcp", "_raop._tcp"},
	"cast":     {"_googlecast._tcp", "_googlezone._tcp"},
	"homekit":  {"_hap._tcp", "_hap._udp"},
	"matter":   {"_matter._tcp", "_matterc._udp", "_matterd._udp"},
}

// Expand returns the service types that a type or the name of a set stands
// for, in lower case.
func Expand(service string) ([]string, error) {
	service = strings.TrimSuffix(strings.TrimSuffix(Fold(service), "."), ".local")
	if types, ok := sets[service]; ok {
		return slices.Clone(types), nil
	}
	name, protocol, _ := strings.Cut(service, ".")
	if len(name) < 2 || len(name) > 63 || name[0] != '_' || protocol != "_tcp" && protocol != "_udp" {
		return nil, fmt.Errorf("%q is not a service type; write one like _ipp._tcp, or one of %s",
			service, strings.Join(slices.Sorted(maps.Keys(sets)), ", "))
	}
	return []string{service}, nil
}
