package inventory

import (
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	// maxSleepers is how many are remembered in one zone.
	maxSleepers = 1024
	// maxOnOneMAC keeps a device that takes many host names from displacing its neighbours.
	maxOnOneMAC = 16
)

// A Sleeper is a device as it last was at one MAC.
type Sleeper struct {
	// MAC is the one at which it answered. Wakeup is the one in its WAKEUP header, if any.
	MAC, Wakeup string
	Host        wire.Name
	// Device is all that was said of it, and Self what it said itself.
	Device, Self access.Device
	// Services are those that it gave itself.
	Services []wire.Name
}

// Sleepers remembers devices after their records have gone, so that a MAC can be
// judged by the rules of the day. It has hidden ones too, so that no other device
// can claim their MACs. The zero value is empty, and it is safe for concurrent use.
type Sleepers struct {
	mu     sync.Mutex
	byZone map[wire.Name][]Sleeper // by folded domain, the least recently seen first
}

// At returns the devices that have a MAC, or if there is none, those that name it in WAKEUP.
func (s *Sleepers) At(domain wire.Name, mac string) []Sleeper {
	s.mu.Lock()
	defer s.mu.Unlock()
	var owners, claimants []Sleeper
	for _, sleeper := range s.byZone[domain.Fold()] {
		switch mac {
		case sleeper.MAC:
			owners = append(owners, sleeper)
		case sleeper.Wakeup: // the claim can have it denied, but not allowed
			sleeper.Device.OtherMACs = append(slices.Clip(sleeper.Device.OtherMACs), mac)
			claimants = append(claimants, sleeper)
		}
	}
	if len(owners) > 0 {
		return owners
	}
	return claimants
}

// note takes a device as it is now. One that is new to its MAC replaces those
// there that have left, as it is probably one of them by another name.
func (s *Sleepers) note(domain wire.Name, now Sleeper, hasLeft func(host wire.Name) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := s.byZone[domain.Fold()]
	sharesMAC := func(other Sleeper) bool { return other.MAC == now.MAC }
	if i := slices.IndexFunc(all, func(other Sleeper) bool { return sharesMAC(other) && other.Host == now.Host }); i >= 0 {
		now.inherit(all[i])
		all = slices.Delete(all, i, i+1)
	} else {
		all = slices.DeleteFunc(all, func(other Sleeper) bool { return sharesMAC(other) && hasLeft(other.Host) })
	}
	onMAC := 0
	for i := range all {
		if sharesMAC(all[i]) {
			onMAC++
		}
	}
	switch {
	case onMAC >= maxOnOneMAC:
		oldest := slices.IndexFunc(all, sharesMAC)
		all = slices.Delete(all, oldest, oldest+1)
	case len(all) >= maxSleepers:
		all = slices.Delete(all, 0, 1)
	}
	if s.byZone == nil {
		s.byZone = map[wire.Name][]Sleeper{}
	}
	s.byZone[domain.Fold()] = append(all, now)
}

// inherit keeps what a device loses, record by record, as it falls asleep. A service
// that seems renamed is dropped.
func (s *Sleeper) inherit(former Sleeper) {
	if s.Wakeup == "" {
		s.Wakeup = former.Wakeup
	}
	s.Device.Addrs = withLostFamilies(s.Device.Addrs, former.Device.Addrs)
	s.Self.Addrs = withLostFamilies(s.Self.Addrs, former.Self.Addrs)
	gone, hasNewcomer := map[wire.Name]bool{}, map[wire.Name]bool{}
	for _, service := range former.Services {
		gone[service] = true
	}
	for _, service := range s.Services {
		_, list := service.Cut()
		hasNewcomer[list] = hasNewcomer[list] || !gone[service]
		delete(gone, service)
	}
	room := len(s.Services) + maxStopped
	for _, service := range slices.SortedFunc(maps.Keys(gone), wire.Name.Compare) {
		if _, list := service.Cut(); !hasNewcomer[list] && len(s.Services) < room {
			s.Services = append(s.Services, service)
		}
	}
}

func withLostFamilies(now, former []netip.Addr) []netip.Addr {
	m := memory{addrs: former}
	return slices.Concat(now, m.updateAddrs(now))
}

// remember notes h at each MAC that is tied to it, once it has given all its names.
func (a *assembly) remember(h *host, d *Device) {
	guard := a.zone.Guard
	if guard == nil || guard.Sleepers == nil || !d.IsHeardOut {
		return
	}
	hasLeft := func(name wire.Name) bool {
		other := a.hosts[HostSubject(name, a.zone.Domain, a.zone.HostDomain)]
		return other == nil || !other.isThere()
	}
	for _, mac := range h.macsAt(d.Own) {
		isAtMAC := func(addr netip.Addr) bool { return h.macs[addr] == mac }
		s := Sleeper{MAC: mac, Host: h.subject.Name, Device: d.Device, Self: *d.Selves[d.Own[slices.IndexFunc(d.Own, isAtMAC)]]}
		s.Device.Matched, s.Self.Matched = nil, nil
		for i, service := range d.Services {
			if !slices.ContainsFunc(d.Served[i], isAtMAC) {
				continue
			}
			s.Services = append(s.Services, service.Name.Fold())
			if s.Wakeup == "" {
				s.Wakeup = wakeupOf(service)
			}
		}
		guard.Sleepers.note(a.zone.Domain, s, hasLeft)
	}
}

// wakeupOf returns the MAC in a header like "WAKEUP: MAC=02:00:00:00:00:07;Timeout=10", or "".
func wakeupOf(s catalog.Service) string {
	if !isSSDP(s) || s.TXT.Type == 0 {
		return ""
	}
	for _, advert := range ssdp.Adverts(s.TXT) {
		for field := range strings.SplitSeq(advert.Headers.Get("WAKEUP"), ";") {
			key, value, _ := strings.Cut(field, "=")
			if mac, err := net.ParseMAC(strings.TrimSpace(value)); err == nil && strings.EqualFold(strings.TrimSpace(key), "MAC") {
				return mac.String()
			}
		}
	}
	return ""
}
