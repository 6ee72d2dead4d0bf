package inventory

import (
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/wire"
)

// maxStopped is how many of a host's services that have left still give it names.
const maxStopped = 64

// A memory is what outlasts a host's records. They leave one by one, and a TV that
// stops one application is still that TV.
type memory struct {
	known map[wire.Name]knownService // by folded name
	addrs []netip.Addr               // the last of each family
}

type knownService struct {
	endpoint
	names []string
}

type endpoint struct {
	serviceType string
	port        uint16
}

// updateNames returns all the host's names. Those of a service that has left count
// until it seems renamed: another of its type is new, or has its port.
func (m *memory) updateNames(services map[wire.Name]catalog.Service) (all []string) {
	known := make(map[wire.Name]knownService, len(services))
	isTaken, hasNewcomer := map[endpoint]bool{}, map[string]bool{}
	for key, s := range services {
		_, serviceType, _ := s.Parts()
		now := knownService{endpoint{serviceType, s.SRV.Port()}, namesOf(s)}
		former, wasKnown := m.known[key]
		if s.TXT.Type == 0 { // it may be between two
			now.names = distinct(append(now.names, former.names...))
		}
		known[key], isTaken[now.endpoint] = now, true
		hasNewcomer[serviceType] = hasNewcomer[serviceType] || !wasKnown
	}
	for key, former := range m.known {
		_, isThere := services[key]
		isRenamed := isTaken[former.endpoint] || hasNewcomer[former.serviceType]
		if !isThere && !isRenamed && len(known) < len(services)+maxStopped {
			known[key] = former
		}
	}
	m.known = known
	for _, s := range known {
		all = append(all, s.names...)
	}
	return distinct(all)
}

// updateAddrs returns the last addresses of a family of which now has none.
func (m *memory) updateAddrs(now []netip.Addr) (former []netip.Addr) {
	for _, addr := range m.addrs {
		if !slices.ContainsFunc(now, func(other netip.Addr) bool { return other.Is4() == addr.Is4() }) {
			former = append(former, addr)
		}
	}
	m.addrs = slices.Concat(now, former)
	return former
}
