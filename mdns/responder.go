package mdns

import (
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/wire"
)

// ResponderOptions configures a [Responder]. Its functions are called from
// the link's receive path and must not block.
type ResponderOptions struct {
	// Proxy is for publishing on behalf of others. A proxy gives up a name to
	// any device that wants it, and no [Link] caches what a proxy sends.
	Proxy bool
	// Lost is called when a group has been withdrawn because another host has
	// its name. announced says whether the group had held the name.
	Lost func(name wire.Name, announced bool)
	// Asked is called with every question heard.
	Asked func(wire.Question)
}

// A Group is records that are published and withdrawn together.
type Group struct {
	Name wire.Name
	// Unique records are owned by Name, which is probed for first.
	Unique []wire.Record
	// Shared records, such as service PTRs, may be in several groups.
	Shared []wire.Record
}

// A Responder publishes records on a link. It is safe for concurrent use.
type Responder struct {
	link    *Link
	options ResponderOptions

	mu         sync.Mutex
	claims     map[wire.Name]*claim // by folded name
	probing    map[*claim]struct{}
	offers     map[wire.Name]*smallmap.Map[wire.Key, *offer] // by folded owner
	plans      map[delivery]*plan
	probeRound instant
	conflicts  []instant
	timer      *time.Timer
	timerAt    instant
	closed     bool
}

// A claim is a group on its way to being published, or published.
type claim struct {
	Group
	offers    []*offer // nil until probing has succeeded
	probes    int
	nextProbe instant
}

// An offer is a record that the responder answers with.
type offer struct {
	record
	groups   int // zero: saying goodbye
	since    instant
	lastSent [ipv6Family + 1]instant
}

// NewResponder returns the responder of link, which can have only one.
func NewResponder(link *Link, options ResponderOptions) *Responder {
	r := &Responder{
		link: link, options: options, timerAt: never,
		claims: map[wire.Name]*claim{}, probing: map[*claim]struct{}{},
		offers: map[wire.Name]*smallmap.Map[wire.Key, *offer]{}, plans: map[delivery]*plan{},
	}
	r.timer = time.AfterFunc(never, r.tick)
	link.mu.Lock()
	defer link.mu.Unlock()
	link.responder = r
	return r
}

// Publish probes for a group's name and announces its records, or updates the
// group that has the name.
func (r *Responder) Publish(g Group) {
	r.mu.Lock()
	defer r.mu.Unlock()
	c := r.claims[g.Name.Fold()]
	switch {
	case r.closed:
	case c == nil:
		c = &claim{Group: g}
		r.claims[g.Name.Fold()] = c
		r.beginProbing(c, 0)
	default:
		if c.Group = g; !r.isProbing(c) {
			r.establish(c)
		}
	}
}

// Withdraw says goodbye to the records of the group that has name.
func (r *Responder) Withdraw(name wire.Name) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if c := r.claims[name.Fold()]; c != nil {
		r.drop(c, 0)
	}
}

// Close says goodbye to everything at once and leaves the link.
func (r *Responder) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range r.claims {
		r.drop(c, 0)
	}
	r.deliver(never)
	r.closed = true
	r.timer.Stop()
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	if r.link.responder == r {
		r.link.responder = nil
	}
}

// restart probes again, as the link may be another network now (§8).
func (r *Responder) restart() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range r.claims {
		r.beginProbing(c, 0)
	}
}

func (r *Responder) drop(c *claim, goodbyeDelay time.Duration) {
	delete(r.claims, c.Name.Fold())
	delete(r.probing, c)
	r.release(c.offers, goodbyeDelay)
}

// establish offers and announces c's records, in place of its former ones.
func (r *Responder) establish(c *claim) {
	former, reprobed := c.offers, r.isProbing(c)
	delete(r.probing, c)
	c.offers = []*offer{}
	var types []uint16
	ttl := uint32(1<<31 - 1)
	changed := reprobed
	for _, rr := range c.Unique {
		types, ttl = append(types, rr.Type), min(ttl, rr.TTL)
		changed = r.hold(c, record{rr, true}) || changed
	}
	// All of a unique set goes out together, or the rest would be flushed (§10.2).
	for _, o := range c.offers {
		if changed {
			r.announce(o, 0)
		}
	}
	for _, rr := range c.Shared {
		if r.hold(c, record{rr, false}) || reprobed {
			r.announce(c.offers[len(c.offers)-1], 0)
		}
	}
	if len(types) > 0 && slices.Max(types) < 256 { // §6.1
		r.hold(c, record{wire.NewNSEC(c.Name, ttl, c.Name, types), true})
	}
	r.release(former, 0)
}

// hold adds a record to c's offers and reports whether it is news to the link.
func (r *Responder) hold(c *claim, rr record) bool {
	named := r.offers[rr.Name.Fold()]
	if named == nil {
		named = new(smallmap.Map[wire.Key, *offer])
		r.offers[rr.Name.Fold()] = named
	}
	o, _ := named.Get(rr.Key())
	if o == nil {
		o = &offer{since: r.link.now()}
		named.Set(rr.Key(), o)
	}
	news := o.groups == 0 || o.record != rr
	o.record, o.groups = rr, o.groups+1
	c.offers = append(c.offers, o)
	return news
}

func (r *Responder) release(offers []*offer, goodbyeDelay time.Duration) {
	for _, o := range offers {
		if o.groups--; o.groups > 0 {
			continue
		}
		if o.Type != dns.TypeNSEC || o.lastSent != [len(o.lastSent)]instant{} {
			r.announce(o, goodbyeDelay)
		}
		r.forgetIfDone(o)
	}
}

func (r *Responder) forgetIfDone(o *offer) {
	if o.groups > 0 || r.plans[delivery{o, ipv4Family, multicast}] != nil || r.plans[delivery{o, ipv6Family, multicast}] != nil {
		return
	}
	if r.offerOf(o.Record) == o {
		named := r.offers[o.Name.Fold()]
		if named.Delete(o.Key()); named.Len() == 0 {
			delete(r.offers, o.Name.Fold())
		}
	}
}

func (r *Responder) offerOf(rr wire.Record) *offer {
	named := r.offers[rr.Name.Fold()]
	if named == nil {
		return nil
	}
	o, _ := named.Get(rr.Key())
	return o
}

// matching returns the live offers of a name and type.
func (r *Responder) matching(name wire.Name, rrtype uint16) (offers []*offer) {
	named := r.offers[name.Fold()]
	if c := r.claims[name.Fold()]; named == nil || c != nil && r.isProbing(c) {
		return nil
	}
	for _, o := range named.All() {
		if o.groups > 0 && (o.Type == rrtype || rrtype == dns.TypeANY && o.Type != dns.TypeNSEC) {
			offers = append(offers, o)
		}
	}
	return offers
}

func (r *Responder) wakeAt(at instant) {
	if at < r.timerAt && !r.closed {
		r.timerAt = at
		r.timer.Reset(at - r.link.now())
	}
}

func (r *Responder) tick() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return
	}
	now := r.link.now()
	r.timerAt = never
	r.probe(now)
	r.deliver(r.link.now())
}

func (r *Responder) sockets() []Socket {
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	return r.link.sockets
}
