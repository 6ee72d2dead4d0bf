package catalog

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// A Summary is a service for output. Its text has been through
// [wire.Printable], and its names have no final dot.
type Summary struct {
	Name      string       `json:"name"`
	Instance  string       `json:"instance"`
	Type      string       `json:"type"`
	Domain    string       `json:"domain"`
	Host      string       `json:"host"`
	Port      uint16       `json:"port"`
	Addresses []netip.Addr `json:"addresses"`
	TXT       []string     `json:"txt"`
	// SSDP is set for a device of that protocol. It has no Host, its Type is a set
	// such as dlna, its Instance is its friendlyName, and its TXT are a few of its headers.
	SSDP bool `json:"ssdp,omitempty"`
}

// Summary returns s for output.
func (s Service) Summary() Summary {
	host, _ := s.SRV.Target()
	return Summarise(s.Name, host, s.SRV.Port(), s.Addrs(), s.Texts())
}

// Summarise is [Service.Summary] for a caller that has no records.
func Summarise(name, host wire.Name, port uint16, addrs []netip.Addr, texts []string) Summary {
	instance, serviceType, domain := Service{Name: name}.Parts()
	summary := Summary{
		Name: Display(name), Instance: wire.Printable(instance), Type: DisplayType(serviceType), Domain: Display(domain),
		Host: Display(host), Port: port, Addresses: addrs, TXT: []string{},
	}
	if set := dnssd.SSDPSet(serviceType); set != "" {
		summary.Type, summary.Host, summary.SSDP = set, "", true
		summary.readSSDP(texts)
		return summary
	}
	for _, text := range texts {
		summary.TXT = append(summary.TXT, wire.Printable(text))
	}
	return summary
}

// readSSDP takes what tells people which device it is. Package ssdp explains the texts.
func (s *Summary) readSSDP(texts []string) {
	for _, text := range texts {
		key, value, _ := strings.Cut(wire.Printable(text), "=")
		header, _, _ := strings.Cut(dnssd.Fold(value), ":")
		switch {
		case key == "fn":
			s.Instance = cmp.Or(value, s.Instance)
		case slices.Contains([]string{"location", "server", "wakeup"}, header) && !slices.Contains(s.TXT, value):
			s.TXT = append(s.TXT, value)
		}
	}
}

// DisplayType returns a service type with only the dot between its two labels bare.
func DisplayType(serviceType string) string {
	text := wire.Printable(serviceType)
	return strings.Replace(text, ".", `\.`, max(0, strings.Count(text, ".")-1))
}

// Display returns a name without its final dot.
func Display(name wire.Name) string { return strings.TrimSuffix(name.String(), ".") }
