package mdns

import (
	"maps"
	"net/netip"
	"slices"
	"time"
)

// proxyMemory is the longest usual TTL (§10), and so how long a copy may be in use.
const proxyMemory = 75 * time.Minute

// Proxies returns the addresses of up to 16 other proxies that have published
// copies on l in the last 75 minutes. The link caches none of those copies.
func (l *Link) Proxies() []netip.Addr {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.proxies.hosts(l.now())
}

// sightings are the hosts lately seen to do something, with when each is forgotten.
type sightings map[netip.Addr]instant

const maxSightings = 16

// note reports whether host is new, and there was room for it.
func (s sightings) note(host netip.Addr, now instant, memory time.Duration) (isAdded bool) {
	maps.DeleteFunc(s, func(_ netip.Addr, until instant) bool { return until < now })
	isNew := !s.has(host, now)
	if isNew && len(s) == maxSightings {
		return false
	}
	s[host] = now + memory
	return isNew
}

func (s sightings) has(host netip.Addr, now instant) bool { return now <= s[host] }

func (s sightings) hosts(now instant) []netip.Addr {
	hosts := slices.SortedFunc(maps.Keys(s), netip.Addr.Compare)
	return slices.DeleteFunc(hosts, func(host netip.Addr) bool { return !s.has(host, now) })
}
