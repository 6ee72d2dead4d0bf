package status

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/wire"
)

// A zone is one of the daemon's, with its clients.
type zone struct {
	bridge.Zone
	audiences []plan.Audience
}

// describe returns a service of z with who sees it.
func (z zone) describe(found catalog.Service) Service {
	s := Service{Summary: found.Summary(), Hidden: z.whyUnusable(found), SeenBy: []string{}}
	instance, serviceType, _ := found.Parts()
	for _, a := range z.audiences {
		if a.Sees(serviceType, instance) {
			s.SeenBy = append(s.SeenBy, a.Name)
		} else {
			s.HiddenFrom = append(s.HiddenFrom, a.Excluded)
		}
	}
	switch {
	case s.Hidden != "":
		s.SeenBy = []string{}
	case len(s.SeenBy) == 0:
		s.Hidden = "no share or rule includes it"
	case len(s.HiddenFrom) == 0 && slices.Contains(s.SeenBy, plan.EveryoneElse):
		s.SeenBy = []string{plan.Everyone}
	}
	return s
}

func (z zone) whyUnusable(s catalog.Service) string {
	host, _ := s.SRV.Target()
	usable := func(addr netip.Addr) bool {
		return addr.IsGlobalUnicast() || slices.ContainsFunc(z.Subnets, func(p netip.Prefix) bool { return p.Contains(addr) })
	}
	switch {
	case z.KeepUnusable || z.Remote || z.Domain.IsRoot():
	case s.SRV.Type == 0:
		return "the device gives no SRV record, or one that names no host"
	case !host.Within(z.HostDomain) && !host.Within(z.Domain):
	case len(s.Addresses) == 0:
		return "its host gives no address"
	case !slices.ContainsFunc(s.Addrs(), usable) && slices.ContainsFunc(s.Addrs(), netip.Addr.IsLoopback):
		return "its host has a loopback address, which other machines cannot reach"
	case !slices.ContainsFunc(s.Addrs(), usable):
		return "its host has only link-local addresses, which other subnets cannot reach"
	}
	return ""
}

// unmatchedFilters returns a sentence for each pattern that matches nothing, while
// someone is looking.
func (h *Handler) unmatchedFilters() (notes []string) {
	services := h.survey.services()
	for _, z := range h.access.Load().Zones {
		for _, r := range z.Rules {
			for _, pattern := range slices.Concat(r.Instances, r.DenyInstances) {
				matches := func(s Service) bool { return dnssd.MatchesAny([]string{pattern}, s.Instance) }
				if len(services) > 0 && !slices.ContainsFunc(services, matches) {
					notes = append(notes, fmt.Sprintf(`"%s" matches no service in %s`, wire.Printable(pattern), catalog.Display(z.Domain)))
				}
			}
		}
	}
	return notes
}
