package upnp

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/wire"
)

const hostTTL, otherTTL = 120, 4500 // RFC 6762 §10

// A service is a device as one set shows it.
type service struct {
	friendlyName string // from which instance was made
	instance     wire.Name
	records      []wire.Record
}

// advertsBySet gives a set its own adverts and then the general ones, so that sharing
// one set does not share another. The Sonos app needs all of a speaker's.
func (d *device) advertsBySet() map[string][]ssdp.Advert {
	sets, all := map[string][]ssdp.Advert{}, []ssdp.Advert{}
	for _, a := range d.adverts {
		all = append(all, a.Advert)
	}
	slices.SortFunc(all, func(a, b ssdp.Advert) int { return cmp.Or(cmp.Compare(a.Type, b.Type), cmp.Compare(a.USN, b.USN)) })
	for _, a := range all {
		if set := ssdp.SetOf(a.Type); set != "" {
			sets[set] = append(sets[set], a)
		}
	}
	if len(sets) == 0 {
		return map[string][]ssdp.Advert{dnssd.OtherUPnP: all}
	}
	for set := range sets {
		for _, a := range all {
			if own := ssdp.SetOf(a.Type); own == "" || set == dnssd.Sonos && own != set {
				sets[set] = append(sets[set], a)
			}
		}
	}
	return sets
}

// show replaces the device's services. It adds before it removes, so that a change
// never looks like a departure.
func (d *device) show(sets map[string][]ssdp.Advert) {
	former := d.services
	d.services = map[string]service{}
	for set, adverts := range sets {
		list, _ := dnssd.Join(set, dnssd.Local)
		instance := former[set].instance
		if instance.IsRoot() || former[set].friendlyName != d.name {
			instance = d.freeInstance(list)
		}
		d.services[set] = service{d.name, instance, []wire.Record{
			wire.NewSRV(instance, hostTTL, 0, 0, d.at.Port(), instance), ssdp.TXT(instance, otherTTL, d.name, adverts),
			wire.NewAddress(instance, hostTTL, d.at.Addr()), wire.NewPTR(list, otherTTL, instance),
		}}
		for _, r := range d.services[set].records {
			d.source.apply(wire.Change{Record: r})
		}
		d.source.node(instance).device = d
	}
	for _, s := range former {
		for _, r := range slices.Backward(s.records) {
			d.source.apply(wire.Change{Record: r, Removed: true})
		}
	}
}

// freeInstance gives the plain name to the first device that has it.
func (d *device) freeInstance(list wire.Name) wire.Name {
	name := cmp.Or(d.name, "UPnP device")
	for attempt := 0; ; attempt++ {
		var suffix string
		switch {
		case attempt > 1:
			suffix = fmt.Sprintf(" (%v, %d)", d.at.Addr(), attempt)
		case attempt == 1 || d.name == "":
			suffix = fmt.Sprintf(" (%v)", d.at.Addr())
		}
		instance, _ := list.Child(dnssd.WithSuffix(name, suffix))
		if holder := d.source.deviceOf(instance); holder == nil || holder == d {
			return instance
		}
	}
}
