package catalog

import (
	"net/netip"
	"slices"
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
	instance, serviceType, domain := s.Parts()
	host, _ := s.SRV.Target()
	summary := Summary{
		Name: Display(s.Name), Instance: wire.Printable(instance), Type: DisplayType(serviceType), Domain: Display(domain),
		Host: Display(host), Port: s.SRV.Port(), Addresses: s.Addrs(), TXT: []string{},
	}
	// A lone empty string means none (RFC 6763 §6.1).
	if texts := s.TXT.Texts(); !slices.Equal(texts, []string{""}) {
		for _, text := range texts {
			summary.TXT = append(summary.TXT, wire.Printable(text))
		}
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
