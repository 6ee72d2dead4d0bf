package catalog

import (
	"net/netip"
	"strings"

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
	for _, text := range texts {
		summary.TXT = append(summary.TXT, wire.Printable(text))
	}
	return summary
}

// DisplayType returns a service type with only the dot between its two labels bare.
func DisplayType(serviceType string) string {
	text := wire.Printable(serviceType)
	return strings.Replace(text, ".", `\.`, max(0, strings.Count(text, ".")-1))
}

// Display returns a name without its final dot.
func Display(name wire.Name) string { return strings.TrimSuffix(name.String(), ".") }
