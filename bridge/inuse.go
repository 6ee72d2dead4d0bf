package bridge

import (
	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// InUse returns the names of the service types, subtypes and instances for which
// clients are now getting answers. They are in no order, and may repeat.
func (b *Bridge) InUse() (names []wire.Name) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, s := range b.layout.scopes {
		if s.origin == nil {
			continue // a merge has views of its members
		}
		for key, v := range s.views {
			if key.kind != answersView || v.visible == 0 || v.outlet == nil {
				continue
			}
			parsed, _ := s.origin.parse(key.Name)
			isResolved := parsed.Shape == dnssd.Instance && key.Type != dns.TypeTXT
			if isResolved || parsed.Shape == dnssd.Type || parsed.Shape == dnssd.Subtype {
				names = append(names, key.Name)
			}
		}
	}
	return names
}
