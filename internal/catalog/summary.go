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
	instance, serviceType, domain := s.Parts()
	host, _ := s.SRV.Target()
	summary := Summary{
		Name: Display(s.Name), Instance: wire.Printable(instance), Type: wire.Printable(serviceType), Domain: Display(domain),
		Host: Display(host), Port: s.SRV.Port(), Addresses: s.Addrs(), TXT: []string{},
	}
	for _, text := range s.TXT.Texts() {
		if text != "" {
			summary.TXT = append(summary.TXT, wire.Printable(text))
		}
	}
	return summary
}

// Display returns a name without its final dot.
func Display(name wire.Name) string { return strings.TrimSuffix(name.String(), ".") }
