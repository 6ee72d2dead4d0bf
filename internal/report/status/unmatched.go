package status

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/inventory"
	"github.com/sdproxy/sdproxy/wire"
)

// A filter is one pattern under one key of the configuration.
type filter struct{ key, pattern string }

func filtersOf(rules []bridge.Rule) (filters []filter) {
	add := func(key string, patterns []string) {
		for _, pattern := range patterns {
			filters = append(filters, filter{key, pattern})
		}
	}
	for _, r := range rules {
		add("devices", r.Devices)
		add("deny_devices", r.DenyDevices)
		add("instances", r.Instances)
		add("deny_instances", r.DenyInstances)
	}
	return filters
}

func (f filter) isOfDevices() bool { return f.key == "devices" || f.key == "deny_devices" }

func (f filter) matches(d *inventory.Device) bool {
	switch f.key {
	case "devices":
		return d.Matches(f.pattern)
	case "deny_devices":
		return d.IsDeniedBy(f.pattern)
	}
	return slices.ContainsFunc(d.Services, func(s catalog.Service) bool {
		instance, _, _ := s.Parts()
		return dnssd.MatchesAny([]string{f.pattern}, instance)
	})
}

// unmatchedFilters returns a sentence for each filter that is known to match nothing
// in any zone that has it. It starts no survey.
func (h *Handler) unmatchedFilters() []string {
	options := h.access.Load()
	found := map[wire.Name][]*inventory.Device{}
	for _, inv := range options.Bridge.Inventories() {
		if time.Since(inv.Began) >= inventory.WarmUp {
			found[inv.Domain().Fold()] = inv.Devices()
		}
	}
	var filters []filter
	isMatched, isDeviceName, isPart := map[filter]bool{}, map[filter]bool{}, map[filter]bool{}
	for _, z := range options.Zones {
		devices, isSurveyed := found[z.Domain.Fold()]
		for _, f := range filtersOf(z.Rules) {
			if _, isKnown := isMatched[f]; !isKnown {
				filters = append(filters, f)
			}
			isMatched[f] = isMatched[f] || !isSurveyed || slices.ContainsFunc(devices, f.matches)
			isPart[f] = isPart[f] || !isMatched[f] && slices.ContainsFunc(devices, filter{f.key, "*" + f.pattern + "*"}.matches)
			isDeviceName[f] = isDeviceName[f] || !isMatched[f] && slices.ContainsFunc(devices, filter{"devices", f.pattern}.matches)
		}
	}
	sentences := []string{}
	for _, f := range filters {
		sentence := fmt.Sprintf(`"%s" in %s matches no `, escape.Text(f.pattern), f.key)
		switch {
		case isMatched[f]:
		case f.isOfDevices() && isPart[f]:
			sentences = append(sentences, fmt.Sprintf(`%sdevice, but "*%s*" would`, sentence, escape.Text(f.pattern)))
		case f.isOfDevices():
			sentences = append(sentences, sentence+"device")
		case isDeviceName[f]:
			sentences = append(sentences, sentence+"service, but it would match a device in "+strings.Replace(f.key, "instances", "devices", 1))
		default:
			sentences = append(sentences, sentence+"service")
		}
	}
	return sentences
}
