package mdns

import (
	"crypto/rand"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/wire"
)

// Copies lets several links tell what their proxying responders have sent from a
// device's word, when a reflector brings it back. A copy is told from its
// original by its TTL, so give it one that differs. The zero value is ready for use.
//
// It holds no records. A link judges a packet by what it has heard itself, so
// nobody on it can test a guess at what another link has been sent.
type Copies struct {
	mu   sync.Mutex
	id   string
	ttls []uint32
}

// Reserve names TTLs that only copies have. Any other is added when it is first
// sent, which the other links could notice.
func (c *Copies) Reserve(ttls ...uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, ttl := range ttls {
		if !slices.Contains(c.ttls, ttl) {
			c.ttls = append(c.ttls, ttl)
		}
	}
}

func (c *Copies) haveTTL(ttl uint32) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Contains(c.ttls, ttl)
}

// reflections is what a link knows of reflectors.
type reflections struct {
	copies *Copies
	// tracer is proposed in this link's probes, so that any kind of reflector
	// takes it to the other links.
	tracer     wire.Record
	reflectors sightings
	found      func(netip.Addr)
}

const reflectorMemory = 10 * time.Minute

// Recognise makes l one of the links that share copies. found is called, on a
// goroutine of its own, with each host that turns out to reflect them onto l.
func (l *Link) Recognise(copies *Copies, found func(reflector netip.Addr)) {
	const idLen = 8
	copies.mu.Lock()
	if copies.id == "" {
		copies.id = rand.Text()[:idLen]
	}
	copies.mu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	tracer := wire.NewTXT(mirrorMark.Name, 0, copies.id, rand.Text()[:idLen])
	l.reflections = reflections{copies, tracer, sightings{}, found}
}

// Reflectors returns the hosts that have lately reflected copies onto l.
func (l *Link) Reflectors() []netip.Addr {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.reflectors.hosts(l.now())
}

func (l *Link) isReflector(from sender) bool { return l.reflectors.has(from.Value(), l.now()) }

func (r *Responder) noteCopy(ttl uint32) {
	if r.options.Proxy && r.link.copies != nil && ttl > 0 {
		r.link.copies.Reserve(ttl)
	}
}

// dropReflections takes our own copies out of another host's packet.
func (l *Link) dropReflections(m *message, from sender) {
	if l.copies == nil {
		return
	}
	hasCopysTTL := func(r record) bool { return l.copies.haveTTL(r.TTL) }
	isKnownCopy := func(r record) bool { return !m.mirrored && hasCopysTTL(r) && (l.isReflector(from) || l.knowsAsCopy(r)) }
	switch {
	case !m.isResponse():
		if slices.ContainsFunc(m.authorities, l.isSiblingsTracer) || slices.ContainsFunc(m.authorities, isKnownCopy) {
			m.questions, m.authorities, m.mirrored = nil, nil, true
			l.catchReflector(from)
		}
	case slices.ContainsFunc(m.answers, isKnownCopy) || slices.ContainsFunc(m.additionals, isKnownCopy):
		m.answers, m.additionals = slices.DeleteFunc(m.answers, hasCopysTTL), slices.DeleteFunc(m.additionals, hasCopysTTL)
		l.catchReflector(from)
	}
}

// knowsAsCopy reports whether r's original is on this link, or r is our copy here.
func (l *Link) knowsAsCopy(r record) bool {
	if original := l.find(r.Record); original != nil && original.TTL != r.TTL {
		return true
	}
	if l.responder == nil || !l.responder.options.Proxy {
		return false
	}
	o := l.responder.offerOf(r.Record)
	return o != nil && o.TTL == r.TTL
}

// isSiblingsTracer reports whether r was sent on another of the links.
func (l *Link) isSiblingsTracer(r record) bool {
	return r.Name == l.tracer.Name && r.Data != l.tracer.Data && strings.Contains(r.Data, l.copies.id)
}

func (l *Link) catchReflector(from sender) {
	delete(l.proxies, from.Value())
	isNew := l.reflectors.note(from.Value(), l.now(), reflectorMemory)
	if !isNew {
		return
	}
	for _, e := range slices.Clone(l.ageing) {
		if e.sender == from && l.copies.haveTTL(e.TTL) {
			l.remove(e) // it passed for a device's word
		}
	}
	if l.found != nil {
		go l.found(from.Value())
	}
}
