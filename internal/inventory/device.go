package inventory

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/wire"
)

// A Device is a host with all of its services, at one moment. It never changes,
// and its Names are sorted.
type Device struct {
	access.Device
	// Domain is its zone's. HostName is the root for a service that names no host.
	Domain, HostName wire.Name
	Services         []catalog.Service
	Ties
}

// With returns what a pattern can match of d, had it also given r.
func (d *Device) With(r wire.Record) *access.Device {
	with := d.Device
	if addr, ok := r.Addr(); ok && !slices.Contains(d.Addrs, addr) {
		with.Addrs, with.Matched = append(slices.Clip(with.Addrs), addr), nil
	}
	for _, name := range namesIn(r) {
		if _, isKnown := slices.BinarySearch(d.Names, name); !isKnown {
			with.Names, with.Matched = append(slices.Clip(with.Names), name), nil
		}
	}
	return &with
}

// namesOf returns those that people see for a service.
func namesOf(s catalog.Service) []string {
	instance, _, _ := s.Parts()
	return append(namesIn(s.TXT), shownName(s), instance)
}

func namesIn(txt wire.Record) (names []string) {
	for _, key := range []string{"fn", "friendly_name", "ty"} {
		if name := valueOf(txt, key); name != "" {
			names = append(names, name)
		}
	}
	return names
}

// shownName is the instance label, without the hardware address that RAOP puts first.
func shownName(s catalog.Service) string {
	instance, serviceType, _ := s.Parts()
	if _, speaker, ok := strings.Cut(instance, "@"); ok && serviceType == "_raop._tcp" {
		return speaker
	}
	return instance
}

// valueOf returns that of a TXT key. The first counts, in any case (RFC 6763 §6.4).
func valueOf(txt wire.Record, key string) string {
	if txt.Type != dns.TypeTXT {
		return ""
	}
	for _, text := range txt.Texts() {
		if name, value, _ := strings.Cut(text, "="); strings.EqualFold(name, key) {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// Title returns the name that its owner would know: what the owner typed (Cast's
// fn, ESPHome's friendly_name), a printer's make and model (ty), the name that most
// of its services have, or else its host's.
func (d *Device) Title() string {
	// A Cast speaker also announces its groups, on higher ports.
	byPort := func(a, b catalog.Service) int { return cmp.Compare(a.SRV.Port(), b.SRV.Port()) }
	for _, s := range slices.SortedStableFunc(slices.Values(d.Services), byPort) {
		if name := cmp.Or(valueOf(s.TXT, "fn"), valueOf(s.TXT, "friendly_name")); name != "" {
			return name
		}
	}
	host, _ := d.HostName.Cut()
	if d.isPrintServer() {
		return host
	}
	counts := map[string]int{}
	for _, s := range d.Services {
		if model := valueOf(s.TXT, "ty"); model != "" {
			return model
		}
		counts[shownName(s)]++
	}
	for name, count := range counts {
		if 2*count > len(d.Services) {
			return name
		}
	}
	return host
}

// isPrintServer reports whether d has queues for printers of several models. A
// printer's own services may each spell its model differently.
func (d *Device) isPrintServer() bool {
	models := map[string]string{}
	for _, s := range d.Services {
		_, serviceType, _ := s.Parts()
		model := valueOf(s.TXT, "ty")
		if model == "" {
			continue
		}
		if other, ok := models[serviceType]; ok && other != model {
			return true
		}
		models[serviceType] = model
	}
	return false
}

func addrsOf(records []wire.Record) []netip.Addr {
	return slices.Compact(catalog.Service{Addresses: records}.Addrs())
}

// Addresses returns its host's address records.
func (d *Device) Addresses() (records []wire.Record) {
	for _, addr := range d.Addrs {
		records = append(records, wire.NewAddress(d.HostName, 0, addr))
	}
	return records
}
