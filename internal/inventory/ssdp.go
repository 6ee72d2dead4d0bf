package inventory

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// An SSDP device has an address and no host name. Its services go to the host that
// has that address by mDNS, so a TV that speaks both is one device. They stay there
// when that falls silent, as its names may be what a filter knows it by.

func isSSDP(s catalog.Service) bool {
	_, serviceType, _ := s.Parts()
	return dnssd.IsSSDP(serviceType)
}

// ssdpHome returns the host for an SSDP service that has an address. former may be nil.
func (a *assembly) ssdpHome(s catalog.Service, former *host) *host {
	addr := s.Addrs()[0]
	if former != nil && slices.Contains(former.addrs, addr) && a.hosts[former.subject] == former {
		return a.host(former.name)
	}
	if named := a.byAddr[addr]; named != nil {
		return a.host(named.name)
	}
	h := a.host(namelessHost(addr))
	h.isNameless = true
	return h
}

// namelessHost is in no zone, so no record is about it.
func namelessHost(addr netip.Addr) wire.Name {
	name, _ := wire.Name{}.Child(addr.String())
	return name
}

// indexAddresses notes those of the hosts that have changed, and gives each the
// services that had no host to go to.
func (a *assembly) indexAddresses() {
	for _, h := range slices.Collect(maps.Keys(a.changed)) {
		for _, addr := range h.indexed {
			if a.byAddr[addr] == h {
				delete(a.byAddr, addr)
			}
		}
		h.indexed = slices.DeleteFunc(addrsOf(h.mdnsAddresses()), netip.Addr.Is6)
		for _, addr := range h.indexed {
			a.byAddr[addr] = cmp.Or(a.byAddr[addr], h)
			a.adoptNameless(addr, a.byAddr[addr])
		}
	}
}

func (a *assembly) adoptNameless(addr netip.Addr, by *host) {
	nameless := a.hosts[Subject{namelessHost(addr), dnssd.Host}]
	if nameless == nil {
		return
	}
	for key, s := range maps.Clone(nameless.services) {
		a.evict(key)
		a.houseSSDP(key, s, by)
	}
}

func (a *assembly) houseSSDP(key wire.Name, s catalog.Service, h *host) {
	if h.ssdp == nil {
		h.ssdp = map[wire.Name][]wire.Record{}
	}
	h.services[key], h.ssdp[key], a.homes[key] = s, s.Addresses, h
	a.touch(h)
}
