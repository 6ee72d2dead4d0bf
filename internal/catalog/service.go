package catalog

import (
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// A Service is what is known of one instance.
type Service struct {
	Name wire.Name
	// Lists holds the PTRs that name it. With none, the service is gone, unless
	// it is followed by name.
	Lists []wire.Record
	// SRV and TXT are the newest of their kind, but an SRV whose host has addresses
	// comes first. Their Type is 0 until known.
	SRV, TXT  wire.Record
	Addresses []wire.Record
	// OtherSRVs and OtherTXTs are the rest, for the few that have several.
	OtherSRVs []Endpoint
	OtherTXTs []wire.Record
	// Sender is where its SRV came from, which it cannot choose. Only a link says.
	Sender netip.Addr
	// ByName is set while [Catalog.Resolve] follows it.
	ByName bool
	// LostSRV is set if it had an SRV. Its TXT, which lives longer, is then a leftover.
	LostSRV bool
	// Announced and HostAnnounced are set if the device has just announced itself.
	Announced, HostAnnounced bool
}

// An Endpoint is an SRV and the addresses of its host.
type Endpoint struct {
	SRV       wire.Record
	Addresses []wire.Record
}

// A Host is what is known of a name that [Catalog.Seek] follows.
type Host struct {
	Name wire.Name
	// Addresses are its own or, for an alias, those of the host that it names.
	// There are none once it is no longer followed.
	Addresses []wire.Record
	Announced bool
}

// Parts returns the instance, type and domain in the service's name.
func (s Service) Parts() (instance, serviceType string, domain wire.Name) {
	domain, _ = dnssd.DomainOf(s.Name)
	parsed, _ := dnssd.Parse(s.Name, domain)
	return parsed.Label, parsed.Type, domain
}

// Addrs returns the host's addresses in order.
func (s Service) Addrs() []netip.Addr {
	addrs := []netip.Addr{}
	for _, r := range s.Addresses {
		addr, _ := r.Addr()
		addrs = append(addrs, addr)
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return addrs
}

// Texts returns the strings of its TXT. A lone empty one means none (RFC 6763 §6.1).
func (s Service) Texts() []string {
	if texts := s.TXT.Texts(); !slices.Equal(texts, []string{""}) {
		return texts
	}
	return nil
}

// Resolved reports whether a client has all that it needs.
func (s Service) Resolved() bool { return s.SRV.Type != 0 && s.TXT.Type != 0 && len(s.Addresses) > 0 }
