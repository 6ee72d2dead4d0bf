package mdns

import (
	"crypto/rand"
	"hash/maphash"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/wire"
)

// Copies remembers what the proxying responders of several links have sent, so
// that none of those links takes it for a device's word when a reflector brings
// it back. A copy is told from its original by its TTL, so give it one that
// differs. The zero value is ready for use.
type Copies struct {
	mu      sync.Mutex
	id      string
	seed    maphash.Seed
	ttls    []uint32             // those in use, which spares most records the lookup
	expires map[uint64]time.Time // by the hash of a record's key and TTL
	sweepAt int
	caught  time.Time // when a copy last came back on any link
}

func (c *Copies) hash(key wire.Key, ttl uint32) uint64 {
	return maphash.Comparable(c.seed, key) + uint64(ttl)
}

func (c *Copies) add(key wire.Key, ttl uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if !slices.Contains(c.ttls, ttl) {
		c.ttls = append(c.ttls, ttl)
	}
	// A reflector may answer from its cache for that long.
	c.expires[c.hash(key, ttl)] = now.Add(time.Duration(ttl) * time.Second)
	if len(c.expires) > c.sweepAt {
		maps.DeleteFunc(c.expires, func(_ uint64, at time.Time) bool { return now.After(at) })
		c.sweepAt = 2 * len(c.expires)
	}
}

func (c *Copies) has(r record) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Contains(c.ttls, r.TTL) && time.Now().Before(c.expires[c.hash(r.Key(), r.TTL)])
}

func (c *Copies) noteReflected() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.caught = time.Now()
}

func (c *Copies) areReflected() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Since(c.caught) <= reflectorMemory
}

// reflections is what a link knows of reflectors.
type reflections struct {
	copies *Copies
	// tracer rides in this link's probes. A repeater that forwards whole packets
	// keeps the proxy's mark, and only this tells it from another proxy.
	tracer     wire.Record
	reflectors map[netip.Addr]instant // when each was last caught
	found      func(netip.Addr)
}

const (
	reflectorMemory = 10 * time.Minute
	maxReflectors   = 16
)

// Recognise makes l one of the links that share copies. found is called, on a
// goroutine of its own, with each host that turns out to reflect them onto l.
func (l *Link) Recognise(copies *Copies, found func(reflector netip.Addr)) {
	const idLen = 8
	copies.mu.Lock()
	if copies.expires == nil {
		copies.id, copies.seed, copies.expires = rand.Text()[:idLen], maphash.MakeSeed(), map[uint64]time.Time{}
	}
	copies.mu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	tracer := wire.NewTXT(mirrorMark.Name, 0, copies.id, rand.Text()[:idLen])
	l.reflections = reflections{copies, tracer, map[netip.Addr]instant{}, found}
}

// Reflectors returns the hosts that have lately reflected copies onto l.
func (l *Link) Reflectors() []netip.Addr {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.forgetReflectors()
	return slices.SortedFunc(maps.Keys(l.reflectors), netip.Addr.Compare)
}

func (l *Link) forgetReflectors() {
	now := l.now()
	maps.DeleteFunc(l.reflectors, func(_ netip.Addr, caught instant) bool { return now-caught > reflectorMemory })
}

func (r *Responder) noteCopy(key wire.Key, ttl uint32) {
	if r.options.Proxy && r.link.copies != nil && ttl > 0 {
		r.link.copies.add(key, ttl)
	}
}

// wouldHitOriginal reports whether a reflector would carry o's goodbye to the
// link of a device that is still there.
func (r *Responder) wouldHitOriginal(o *offer) bool {
	return o.yielded && r.link.copies != nil && r.link.copies.areReflected()
}

// dropReflections takes our own copies out of another host's packet.
func (l *Link) dropReflections(m *message, from netip.Addr) {
	switch {
	case l.copies == nil:
	case m.isResponse() && !m.mirrored:
		before := len(m.answers) + len(m.additionals)
		m.answers, m.additionals = slices.DeleteFunc(m.answers, l.copies.has), slices.DeleteFunc(m.additionals, l.copies.has)
		if len(m.answers)+len(m.additionals) < before {
			l.catchReflector(from)
		}
	case m.mirrored && slices.ContainsFunc(m.additionals, l.isSiblingsTracer), !m.mirrored && slices.ContainsFunc(m.authorities, l.copies.has):
		m.questions, m.authorities, m.mirrored = nil, nil, true
		l.catchReflector(from)
	}
}

// isSiblingsTracer reports whether r was sent on another of the links.
func (l *Link) isSiblingsTracer(r record) bool {
	return r.Name == l.tracer.Name && r.Data != l.tracer.Data && strings.Contains(r.Data, l.copies.id)
}

func (l *Link) catchReflector(addr netip.Addr) {
	l.copies.noteReflected()
	addr = addr.WithZone("")
	l.forgetReflectors()
	_, known := l.reflectors[addr]
	if !known && len(l.reflectors) == maxReflectors {
		return
	}
	l.reflectors[addr] = l.now()
	if !known && l.found != nil {
		go l.found(addr)
	}
}
