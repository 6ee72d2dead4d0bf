// Package wake relays Wake-on-LAN from the targets of shares to their sources. It
// forwards nothing: it reads a MAC and a password, and broadcasts a packet of its own.
package wake

import (
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// Ports are those to which apps send magic packets: echo and discard.
var Ports = []uint16{7, 9}

// relayedTTL is the IP TTL of what a relay sends, by which all relays know to leave
// it alone. A broadcast arrives with it unchanged, and no system starts near it.
const relayedTTL = 9

// perSecond leaves room for an app's bursts. It also ends a loop through another
// program's relay, which uses up its own part within moments.
var perSecond = fair.Limit{Total: 50, Each: 20, Few: 4}

// A Route leads from a target to a source.
type Route struct {
	Target, Source ifwatch.Interface
	// Permits reports whether a sender on the target may wake a MAC.
	Permits func(sender netip.Addr, mac net.HardwareAddr) bool
}

// Counts are of the magic packets from one target.
type Counts struct {
	// Refused are those that no share permits, Limited those over the rate, and
	// Failed those that could not be sent.
	Relayed, Refused, Limited, Failed uint64
}

// A Relay is safe for concurrent use.
type Relay struct {
	send func(payload []byte, source ifwatch.Interface, port uint16) error

	mu     sync.Mutex
	routes map[int][]Route   // by the target's index
	counts map[string]Counts // by the target's name
	// quota has the packets of the second that ends at renewal.
	quota   *fair.Quota
	renewal time.Time
}

// New returns a relay with no routes.
func New() *Relay { return &Relay{send: broadcast} }

// SetRoutes replaces the routes. A target that stays keeps its counts.
func (r *Relay) SetRoutes(routes []Route) {
	r.mu.Lock()
	defer r.mu.Unlock()
	former := r.counts
	r.routes, r.counts = map[int][]Route{}, map[string]Counts{}
	for _, route := range routes {
		target := route.Target
		r.routes[target.Index], r.counts[target.Name] = append(r.routes[target.Index], route), former[target.Name]
	}
}

// Counts returns those of a target.
func (r *Relay) Counts(target string) Counts {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.counts[target]
}

// A datagram is what came to one of [Ports].
type datagram struct {
	payload    []byte
	sender     netip.Addr
	port       uint16
	index, ttl int
}

func (r *Relay) handle(d datagram) {
	r.mu.Lock()
	defer r.mu.Unlock()
	routes := r.routes[d.index]
	if len(routes) == 0 || d.ttl == relayedTTL {
		return
	}
	packet, ok := Parse(d.payload)
	if !ok {
		return
	}
	target := routes[0].Target.Name
	counts := r.counts[target]
	if r.admitLocked(fair.Party{Network: target, Addr: d.sender}) {
		r.relay(packet, d, routes, &counts)
	} else {
		counts.Limited++
	}
	r.counts[target] = counts
}

func (r *Relay) admitLocked(sender fair.Party) bool {
	if now := time.Now(); !now.Before(r.renewal) {
		r.quota, r.renewal = new(fair.Quota), now.Add(time.Second)
	}
	return r.quota.Take(sender, perSecond)
}

// relay counts a packet once, however many sources it goes to.
func (r *Relay) relay(packet Packet, d datagram, routes []Route, counts *Counts) {
	permitted, sent := 0, 0
	for _, route := range routes {
		if !route.Permits(d.sender, packet.MAC) {
			continue
		}
		permitted++
		if err := r.send(packet.Bytes(), route.Source, d.port); err == nil {
			sent++
		}
	}
	switch {
	case permitted == 0:
		counts.Refused++
	case sent == 0:
		counts.Failed++
	default:
		counts.Relayed++
	}
}
