package status

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
)

// A Device is an item of /api/v1/devices: the services of one host.
type Device struct {
	// Name is the one that its owner would know.
	Name      string       `json:"name"`
	Domain    string       `json:"domain"`
	Host      string       `json:"host"`
	Addresses []netip.Addr `json:"addresses"`
	// SeenBy names those who see any of its services.
	SeenBy   []string  `json:"seen_by"`
	Services []Service `json:"services"`
}

func devicesOf(services []Service) []Device {
	type key struct{ domain, host, instance string }
	devices, index := []Device{}, map[key]int{}
	for _, s := range services {
		k := key{domain: dnssd.Fold(s.Domain), host: dnssd.Fold(s.Host)}
		if s.Host == "" {
			k.instance = dnssd.Fold(s.Instance)
		}
		i, known := index[k]
		if !known {
			i, index[k] = len(devices), len(devices)
			devices = append(devices, Device{Domain: s.Domain, Host: s.Host, Addresses: s.Addresses, SeenBy: []string{}})
		}
		devices[i].add(s)
	}
	for i := range devices {
		devices[i].Name = devices[i].friendlyName()
	}
	slices.SortFunc(devices, func(a, b Device) int {
		return cmp.Or(cmp.Compare(strings.ToLower(a.Name), strings.ToLower(b.Name)), cmp.Compare(a.Domain, b.Domain), cmp.Compare(a.Host, b.Host))
	})
	return devices
}

func (d *Device) add(s Service) {
	d.Services = append(d.Services, s)
	for _, name := range s.SeenBy {
		if !slices.Contains(d.SeenBy, name) {
			d.SeenBy = append(d.SeenBy, name)
		}
	}
}

// friendlyName prefers what the owner typed (Cast's fn, ESPHome's friendly_name),
// then a printer's make and model (ty), and then the name of a service.
func (d *Device) friendlyName() string {
	// A Cast speaker also announces its groups, on higher ports.
	byPort := slices.SortedStableFunc(slices.Values(d.Services), func(a, b Service) int { return cmp.Compare(a.Port, b.Port) })
	for _, s := range byPort {
		if name := cmp.Or(s.value("fn"), s.value("friendly_name")); name != "" {
			return name
		}
	}
	if d.isPrintServer() {
		label, _, _ := strings.Cut(d.Host, ".")
		return label
	}
	for _, s := range d.Services {
		if model := s.value("ty"); model != "" {
			return model
		}
	}
	return d.commonestInstance()
}

// isPrintServer reports whether d has queues for printers of several models. A
// printer's own services may each spell its model differently.
func (d *Device) isPrintServer() bool {
	models := map[string]string{}
	for _, s := range d.Services {
		model := s.value("ty")
		if model == "" {
			continue
		}
		if other, ok := models[s.Type]; ok && other != model {
			return true
		}
		models[s.Type] = model
	}
	return false
}

func (d *Device) commonestInstance() (best string) {
	counts := map[string]int{}
	for _, s := range d.Services {
		name := s.Instance
		if _, speaker, ok := strings.Cut(name, "@"); ok && s.Type == "_raop._tcp" {
			name = speaker // without its hardware address
		}
		counts[name]++
		if counts[name] > counts[best] {
			best = name
		}
	}
	return best
}

// value returns that of a TXT key. The first counts, in any case (RFC 6763 §6.4).
func (s Service) value(key string) string {
	for _, text := range s.TXT {
		if name, value, _ := strings.Cut(text, "="); strings.EqualFold(name, key) {
			return strings.TrimSpace(value)
		}
	}
	return ""
}
