package upnp

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/wire"
)

// A service is what the source's records say, as far as it is believed.
type service struct {
	at        netip.AddrPort
	adverts   []ssdp.Advert
	isGateway bool
}

// A device is published on the link.
type device struct {
	location string
	addr     netip.Addr
	// service is one of those that stand for it.
	service wire.Name
	adverts []*advert
}

// An advert is published on the link.
type advert struct {
	ssdp.Advert
	addr           netip.Addr
	announced, due time.Time
}

// advertKey has the type too, as some devices give several the same USN.
type advertKey struct{ ssdpType, usn string }

func keyOf(a ssdp.Advert) advertKey { return advertKey{a.Type, a.USN} }

func (a *advert) uuid() string { return ssdp.UUIDIn(a.USN) }

func (d *device) sharesUUID(other *device) bool {
	return slices.ContainsFunc(d.adverts, func(a *advert) bool {
		return slices.ContainsFunc(other.adverts, func(b *advert) bool { return a.uuid() == b.uuid() })
	})
}

// believe checks again what the source has checked, as that may be another proxy.
// A device on the link speaks for itself.
func (c Config) believe(s catalog.Service) (believed service) {
	for _, a := range ssdp.Adverts(s.TXT) {
		at, ok := a.Location()
		isOwn := ok && at.Port() == s.SRV.Port() && slices.Contains(s.Addrs(), at.Addr())
		if !isOwn || !at.Addr().IsGlobalUnicast() || c.isOnLink(at.Addr()) {
			continue
		}
		if believed.at.IsValid() && at != believed.at {
			continue
		}
		believed.at, believed.adverts = at, append(believed.adverts, a)
		believed.isGateway = believed.isGateway || ssdp.IsGateway(a.Type) || ssdp.IsGateway(a.USN)
	}
	return believed
}

// apply takes in changed services, and arranges to tell the link.
func (p *Publisher) apply(changed []catalog.Service) {
	for _, s := range changed {
		delete(p.services, s.Name.Fold())
		if believed := p.config.believe(s); len(s.Lists) > 0 && len(believed.adverts) > 0 {
			p.services[s.Name.Fold()] = believed
		}
	}
	former := p.devices
	p.devices = withoutRepeats(p.assemble())
	p.announceChanges(former)
	p.reopenSearches()
	p.signal()
}

// assemble returns the devices that the services stand for. Those that are published come first.
func (p *Publisher) assemble() (devices []*device) {
	gateways := map[netip.AddrPort]bool{}
	for _, s := range p.services {
		gateways[s.at] = gateways[s.at] || s.isGateway
	}
	byLocation := map[string]*device{}
	deviceAt := func(location string) *device {
		if byLocation[location] == nil {
			byLocation[location] = &device{location: location}
			devices = append(devices, byLocation[location])
		}
		return byLocation[location]
	}
	for _, d := range p.devices {
		deviceAt(d.location)
	}
	for _, name := range slices.SortedFunc(maps.Keys(p.services), wire.Name.Compare) {
		s := p.services[name]
		if gateways[s.at] {
			continue
		}
		for _, a := range s.adverts {
			d := deviceAt(a.Headers.Get("LOCATION"))
			d.addr, d.service = s.at.Addr(), name
			d.adverts = append(d.adverts, &advert{Advert: a, addr: d.addr})
		}
	}
	return devices
}

// withoutRepeats leaves each advert to the first device that has it, so that a
// newcomer cannot take over another's USN.
func withoutRepeats(devices []*device) []*device {
	taken := map[advertKey]bool{}
	for _, d := range devices {
		d.adverts = slices.DeleteFunc(d.adverts, func(a *advert) bool {
			wasTaken := taken[keyOf(a.Advert)]
			taken[keyOf(a.Advert)] = true
			return wasTaken
		})
	}
	return slices.DeleteFunc(devices, func(d *device) bool { return len(d.adverts) == 0 })
}
