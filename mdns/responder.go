package mdns

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/wire"
)

// ResponderOptions configures a [Responder]. Its functions are called from
// the link's receive path or the responder's timer, and must not block.
type ResponderOptions struct {
	// Proxy is for publishing on behalf of others. A proxy gives up a name to
	// any device that wants it, and no [Link] caches what a proxy sends.
	Proxy bool
	// Won is called when probing for a group's name has succeeded.
	Won func(name wire.Name)
	// Lost is called when a group has been withdrawn because another host has
	// its name. announced says whether the group had held the name.
	Lost func(name wire.Name, announced bool)
	// Departed is called when a device has said goodbye, so that a name that
	// was lost may be free.
	Departed func()
	// Asked is called with every question heard.
	Asked func(wire.Question)
	// Wanted is called with every question that is not a probe. If it is set,
	// a one-shot asker (§5.1) also gets what is published in the next seconds.
	Wanted func(q wire.Question, asker netip.Addr)
}

// A Group is records that are published and withdrawn together.
type Group struct {
	Name wire.Name
	// Unique records are owned by Name, which is probed for first.
	Unique []wire.Record
	// Shared records, such as service PTRs, may be in several groups.
	Shared []wire.Record
	// Partial is set if Name may have further types, which are then not denied.
	Partial bool
}

// A Responder publishes records on a link. It is safe for concurrent use.
type Responder struct {
	link    *Link
	options ResponderOptions
	sending sync.Mutex // keeps packets in the order in which they were made

	// The link's mu guards the rest. It is not held while sending.
	claims     map[wire.Name]*claim                          // by folded name
	offers     map[wire.Name]*smallmap.Map[wire.Key, *offer] // by folded owner
	probing    agenda[*claim]
	probeRound instant
	conflicts  []instant
	plans      map[delivery]*plan
	timetable  agenda[*plan]
	queue      sendQueue
	oneShots   []*oneShot
	timer      *time.Timer
	timerAt    instant
	closed     bool
}

// A claim is a group on its way to being published, or published.
type claim struct {
	Group
	alarm           // the next step of probing
	offers []*offer // nil until probing has succeeded
	probes int
	// replaced has former records that may still be in caches.
	replaced []*offer
}

func (c *claim) isProbing() bool { return c.place != 0 }

// An offer is a record that the responder answers with.
type offer struct {
	record
	groups   int  // zero: saying goodbye
	yielded  bool // its last group lost its name
	since    instant
	lastSent [ipv6Family + 1]instant
}

func (o *offer) wasMulticast() bool { return o.lastSent != [len(o.lastSent)]instant{} }

// NewResponder returns the responder of link, which can have only one.
func NewResponder(link *Link, options ResponderOptions) *Responder {
	r := &Responder{
		link: link, options: options, timerAt: never,
		claims: map[wire.Name]*claim{}, offers: map[wire.Name]*smallmap.Map[wire.Key, *offer]{}, plans: map[delivery]*plan{},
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
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	c := r.claims[g.Name.Fold()]
	switch {
	case r.closed:
	case c == nil:
		c = &claim{Group: g}
		r.claims[g.Name.Fold()] = c
		r.beginProbing(c, 0)
	case c.isProbing():
		c.Group = g
	default:
		c.Group = g
		r.offerRecords(c)
	}
}

// Announce sends the records of the group that has name unasked once more, as
// a device does when it has restarted (§8.3).
func (r *Responder) Announce(name wire.Name) {
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	if c := r.claims[name.Fold()]; c != nil && !c.isProbing() {
		r.announceWhole(c)
	}
}

// Withdraw says goodbye to the records of the group that has name.
func (r *Responder) Withdraw(name wire.Name) {
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	if c := r.claims[name.Fold()]; c != nil {
		r.drop(c, 0)
	}
}

// Close says goodbye to everything, as fast as the link allows, and leaves it.
func (r *Responder) Close() {
	r.link.mu.Lock()
	r.closed = true
	r.timer.Stop()
	for _, c := range r.claims {
		r.drop(c, 0)
	}
	r.enqueueDue(never - 1)
	if r.link.responder == r {
		r.link.responder = nil
	}
	r.link.mu.Unlock()

	for next := r.sendNext(); next != never; next = r.sendNext() {
		time.Sleep(next - r.link.now())
	}
}

// restart probes again, as the link may be another network now (§8).
func (r *Responder) restart() {
	for _, c := range r.claims {
		r.beginProbing(c, 0)
	}
}

func (r *Responder) drop(c *claim, goodbyeDelay time.Duration) {
	delete(r.claims, c.Name.Fold())
	r.probing.cancel(c)
	for _, o := range c.offers {
		o.groups--
		if o.groups == 0 {
			r.sayGoodbye(o, goodbyeDelay)
		}
	}
	for _, o := range c.replaced {
		r.sayGoodbye(o, goodbyeDelay)
	}
}

// establish ends c's probing, and tells the link of all its records.
func (r *Responder) establish(c *claim) {
	r.probing.cancel(c)
	r.offerRecords(c)
	r.announceWhole(c)
}

// offerRecords offers c's records in place of its former ones, and announces
// the difference.
func (r *Responder) offerRecords(c *claim) {
	former := c.offers
	c.offers = make([]*offer, 0, len(c.Unique)+len(c.Shared)+1)
	var types, changed []uint16
	ttl := uint32(1<<31 - 1)
	for _, rr := range c.Unique {
		types, ttl = append(types, rr.Type), min(ttl, rr.TTL)
		if _, isNews := r.hold(c, record{rr, true}); isNews {
			changed = append(changed, rr.Type)
		}
	}
	for _, rr := range c.Shared {
		if o, isNews := r.hold(c, record{rr, false}); isNews {
			r.announce(0, o)
		}
	}
	if len(types) > 0 && slices.Max(types) < 256 && !c.Partial { // §6.1
		r.hold(c, record{wire.NewNSEC(c.Name, ttl, c.Name, types), true})
	}
	for _, o := range former {
		o.groups--
		switch {
		case o.groups > 0:
		case o.flush && len(r.matching(o.Name, o.Type)) > 0:
			changed = append(changed, o.Type)
			r.replace(c, o)
		default:
			r.sayGoodbye(o, 0)
		}
	}
	r.reviewReplaced(c)
	// All of a unique set goes out together, or the rest would be flushed (§10.2).
	r.announce(c.replacementDelay(r.link.now()), slices.DeleteFunc(slices.Clone(c.offers), func(o *offer) bool {
		return !o.flush || o.Type == dns.TypeNSEC || !slices.Contains(changed, o.Type)
	})...)
	r.answerOneShotsSoon()
}

// announceWhole announces a service with its host's addresses, since some
// browsers keep an address only if it follows its SRV in one packet.
func (r *Responder) announceWhole(c *claim) {
	var whole []*offer
	for _, o := range c.offers {
		switch {
		case o.Type == dns.TypeNSEC:
		case o.groups > 1: // another group has told the link
		case o.Type == dns.TypeSRV:
			host, _ := o.Target()
			whole = slices.Concat(whole, []*offer{o}, r.matching(host, dns.TypeA), r.matching(host, dns.TypeAAAA))
		default:
			whole = append(whole, o)
		}
	}
	r.announce(0, whole...)
}

// hold adds a record to c's offers.
func (r *Responder) hold(c *claim, rr record) (o *offer, isNews bool) {
	named := r.offers[rr.Name.Fold()]
	if named == nil {
		named = new(smallmap.Map[wire.Key, *offer])
		r.offers[rr.Name.Fold()] = named
	}
	o, _ = named.Get(rr.Key())
	if o == nil {
		o = &offer{since: r.link.now()}
		named.Set(rr.Key(), o)
	}
	isNews = o.groups == 0 || o.record != rr
	o.record, o.yielded = rr, false
	o.groups++
	c.offers = append(c.offers, o)
	return o, isNews
}

func (r *Responder) sayGoodbye(o *offer, delay time.Duration) {
	if o.Type == dns.TypeNSEC && !o.wasMulticast() {
		r.forget(o) // nobody has heard of it
		return
	}
	r.announce(delay, o)
	r.forgetIfDone(o)
}

// forget drops an offer that no group holds, without a word.
func (r *Responder) forget(o *offer) {
	r.unplanMulticast(o)
	r.forgetIfDone(o)
}

func (r *Responder) forgetIfDone(o *offer) {
	planned := r.plans[delivery{o, ipv4Family, multicast}] != nil || r.plans[delivery{o, ipv6Family, multicast}] != nil
	if o.groups > 0 || planned || r.offerOf(o.Record) != o {
		return
	}
	if c := r.claims[o.Name.Fold()]; c != nil && slices.Contains(c.replaced, o) {
		return
	}
	named := r.offers[o.Name.Fold()]
	named.Delete(o.Key())
	if named.Len() == 0 {
		delete(r.offers, o.Name.Fold())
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
	name = name.Fold()
	named := r.offers[name]
	if c := r.claims[name]; named == nil || c != nil && c.isProbing() {
		return nil
	}
	for _, o := range named.All() {
		matches := o.Type == rrtype || rrtype == dns.TypeANY && o.Type != dns.TypeNSEC
		if matches && o.groups > 0 {
			offers = append(offers, o)
		}
	}
	return offers
}
