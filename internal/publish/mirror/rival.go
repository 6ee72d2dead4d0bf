package mirror

import (
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

var hostTypes = []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeCNAME}

// livesOnLink reports whether a device on the link has been heard to have name.
func (m *Mirror) livesOnLink(name wire.Name, types ...uint16) bool {
	return slices.ContainsFunc(types, func(rrtype uint16) bool {
		return len(m.link.Lookup(wire.Question{Name: name, Type: rrtype})) > 0
	})
}

// decisiveTypes returns the types that show a rival for r to be present. The
// TXT of a service that has gone stays cached for an hour.
func (r *replica) decisiveTypes() []uint16 {
	switch {
	case r.shown.SRV.Type != 0:
		return []uint16{dns.TypeSRV}
	case r.shown.TXT.Type != 0:
		return []uint16{dns.TypeTXT}
	}
	return hostTypes
}

// knowsRival reports whether enough has been heard to tell a twin from a stranger.
func (m *Mirror) knowsRival(r *replica) bool {
	own := r.ownName()
	if m.lacksRivalsAddress(r) {
		return false
	}
	return m.livesOnLink(own, r.decisiveTypes()...) && (r.shown.TXT.Type == 0 || m.livesOnLink(own, dns.TypeTXT))
}

func (m *Mirror) lacksRivalsAddress(r *replica) bool {
	return r.mayBeElsewhere() && m.hasSameSRV(r) && !m.livesOnLink(r.ownHostName(), hostTypes...)
}

func (m *Mirror) askForRival(r *replica) {
	m.link.Ask(wire.Question{Name: r.ownName(), Type: dns.TypeANY})
	if r.mayBeElsewhere() {
		m.link.Ask(wire.Question{Name: r.ownHostName(), Type: dns.TypeANY})
	}
}

// mayBeElsewhere reports whether r's host is named by another site, where
// nas.local is likely to be another NAS.
func (r *replica) mayBeElsewhere() bool { return r.zone.IsRemote && r.host != nil }

// hasTwinOnLink reports whether the rival is the source device itself: one with
// a leg on both links, or one that a reflector shows here. Its addresses may
// differ from leg to leg, so within a site the rest of its records must tell.
func (m *Mirror) hasTwinOnLink(r *replica) bool {
	if r.shown.SRV.Type == 0 {
		return false
	}
	hasSameEndpoint := m.hasSameSRV(r) && (!r.mayBeElsewhere() || m.hasSameAddress(r.host))
	if r.shown.TXT.Type == 0 {
		return hasSameEndpoint
	}
	ours := r.localTXT(r.shown.TXT, r.ownHostName())
	return slices.ContainsFunc(m.link.Lookup(wire.Question{Name: r.ownName(), Type: dns.TypeTXT}), func(txt wire.Record) bool {
		return sameIdentity(ours, txt) || hasSameEndpoint && dnssd.DropKeys(txt, r.zone.DroppedKeys).Data == ours.Data
	})
}

func (m *Mirror) hasSameSRV(r *replica) bool {
	return slices.ContainsFunc(m.link.Lookup(wire.Question{Name: r.ownName(), Type: dns.TypeSRV}), func(srv wire.Record) bool {
		target, _ := srv.Target()
		return srv.Port() == r.shown.SRV.Port() && target.Equal(r.ownHostName())
	})
}

// isTwinOf reports whether two sources show one device. Leaving out a device
// that the link has no other way to see takes more than matching records.
func (r *replica) isTwinOf(other *replica) bool { return sameIdentity(r.shown.TXT, other.shown.TXT) }

// identityKeys are the TXT keys in which printers, Cast, HomeKit and AirPlay
// name the device itself.
var identityKeys = []string{"uuid", "id", "deviceid"}

func sameIdentity(a, b wire.Record) bool {
	const leastUnique = 12 // a MAC address in hex
	theirs := b.Texts()
	return slices.ContainsFunc(a.Texts(), func(text string) bool {
		key, value, _ := strings.Cut(text, "=")
		return slices.Contains(identityKeys, dnssd.Fold(key)) && len(value) >= leastUnique && slices.Contains(theirs, text)
	})
}

// doubtSource has the source's link asked whether r's device is still there. If
// that is refused, a ghost lasts until its TTL.
func (m *Mirror) doubtSource(r *replica) {
	doubted := []wire.Record{r.shown.SRV}
	for service := range r.services.All() {
		doubted = append(doubted, service.shown.SRV)
	}
	if r.wantedAsHost {
		doubted = append(doubted, *r.addresses...)
	}
	for _, record := range doubted {
		if record.Type != 0 {
			_ = m.source.Reconfirm(record, m.config.Client)
		}
	}
}

// isReflected reports whether a host's rival may be only its own reflection.
func (m *Mirror) isReflected(host *replica) bool {
	hasDevicesName := host.zone.suffix == ""
	return hasDevicesName && len(m.link.Reflectors()) > 0 || m.hasSameAddress(host)
}

func (m *Mirror) hasSameAddress(host *replica) bool {
	return host.addresses != nil && slices.ContainsFunc(*host.addresses, func(own wire.Record) bool {
		theirs := m.link.Lookup(wire.Question{Name: host.ownName(), Type: own.Type})
		return slices.ContainsFunc(theirs, func(r wire.Record) bool { return r.Data == own.Data })
	})
}
