package mdns

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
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
	// Owner is the device or client for which it is published. Owners take turns
	// on a busy link, as [WatchOptions.Asker] describes, and one's conflicts do not
	// slow another's probes.
	Owner netip.Addr
}

// A Responder publishes records on a link. It is safe for concurrent use.
type Responder struct {
	link    *Link
	options ResponderOptions
	sending sync.Mutex // keeps packets in the order in which they were made

	// The link's mu guards the rest. It is not held while sending.
	names nameTable
	// replaced has former records that may still be in caches.
	replaced       map[*claim][]*offer
	probing        agenda[*claim]
	probeRound     instant
	conflicts      map[netip.Addr][]instant // the latest, by owner
	conflictsSwept instant
	unicastPlans   map[delivery]*plan
	unicastQuota   fair.Quota // of those
	awaited        map[netip.Addr]*awaitedAsker
	timetable      agenda[*plan]
	queue          sendQueue
	oneShots       oneShots
	peers          peers
	unsaid         []wire.Record // goodbyes that wait for the link to come up
	timer          *time.Timer
	timerAt        instant
	closed         bool
}

// A claim is a group on its way to being published, or published.
type claim struct {
	*content
	alarm             // the next step of probing
	offered  *content // nil until probing has succeeded
	probes   int
	reserved bool                 // its records are not known yet
	ticket   *fair.Ticket[*claim] // while a probe is due
}

func (c *claim) isProbing() bool { return c.place != 0 || c.ticket != nil }

func (c *claim) party() fair.Party { return fair.OfAsker(c.owner.Value()) }

// NewResponder returns the responder of link, which can have only one.
func NewResponder(link *Link, options ResponderOptions) *Responder {
	r := &Responder{
		link: link, options: options, timerAt: never,
		names: newNameTable(), replaced: map[*claim][]*offer{}, conflicts: map[netip.Addr][]instant{},
		unicastPlans: map[delivery]*plan{}, awaited: map[netip.Addr]*awaitedAsker{},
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
	published := newContent(g)
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	c := r.names.claim(published.folded)
	switch {
	case r.closed:
	case c == nil:
		c = &claim{content: published}
		r.names.setClaim(c.folded, c)
		r.beginProbing(c, 0)
	case c.reserved:
		r.fillReservation(c, published)
	case c.isProbing():
		c.content = published
	default:
		c.content = published
		r.oneShots.note(r.offerRecords(c)...)
		r.wakeAt(r.oneShots.next())
	}
}

// Announce sends the records of the group that has name unasked once more, as
// a device does when it has restarted (§8.3).
func (r *Responder) Announce(name wire.Name) {
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	if c := r.names.claim(name.Fold()); c != nil && !c.isProbing() {
		r.announceWhole(c)
	}
}

// Withdraw says goodbye to the records of the group that has name.
func (r *Responder) Withdraw(name wire.Name) {
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	if c := r.names.claim(name.Fold()); c != nil {
		r.drop(c, 0)
	}
}

// restart probes again, as the link may be another network now (§8).
func (r *Responder) restart() {
	for c := range r.names.claims() {
		r.beginProbing(c, 0)
	}
	unsaid := r.unsaid
	r.unsaid = nil
	r.retract(unsaid)
}

func (r *Responder) drop(c *claim, goodbyeDelay time.Duration) {
	r.names.setClaim(c.folded, nil)
	r.endProbing(c)
	for _, o := range r.offersOf(c) {
		o.groups--
		if o.groups == 0 {
			r.sayGoodbye(o, goodbyeDelay)
		}
	}
	for _, o := range r.replaced[c] {
		r.sayGoodbye(o, goodbyeDelay)
	}
	delete(r.replaced, c)
}

// establish ends c's probing, and tells the link of all its records.
func (r *Responder) establish(c *claim) {
	r.endProbing(c)
	r.offerRecords(c)
	r.announceWhole(c)
	r.oneShots.note(slices.DeleteFunc(r.offersOf(c), func(o *offer) bool { return o.groups > 1 })...)
}

// offerRecords offers c's records in place of its former ones, and announces
// the difference. It returns those that are new.
func (r *Responder) offerRecords(c *claim) (news []*offer) {
	former := r.offersOf(c)
	c.offered = c.content
	var changed []uint16
	for i := range c.records {
		o, isNews := r.addOffer(&c.records[i])
		if !isNews {
			continue
		}
		news = append(news, o)
		switch {
		case i < c.uniques:
			changed = append(changed, o.Type)
		case !o.flush:
			r.announce(0, o)
		}
	}
	for _, o := range former {
		o.groups--
		switch {
		case o.groups > 0:
		case o.flush && c.supersedes(o.keyedRecord):
			changed = append(changed, o.Type)
			r.replace(c, o)
		default:
			r.sayGoodbye(o, 0)
		}
	}
	r.reviewReplaced(c)
	// All of a unique set goes out together, or the rest would be flushed (§10.2).
	r.announce(r.replacementDelay(c, r.link.now()), slices.DeleteFunc(r.offersOf(c), func(o *offer) bool {
		isChanged := slices.ContainsFunc(changed, func(rrtype uint16) bool { return inOneSet(rrtype, o.Type) })
		return !o.flush || o.Type == dns.TypeNSEC || !isChanged
	})...)
	return news
}

// announceWhole announces a service with its host's addresses, since some
// browsers keep an address only if it follows its SRV in one packet.
func (r *Responder) announceWhole(c *claim) {
	var whole []*offer
	for _, o := range r.offersOf(c) {
		switch {
		case o.Type == dns.TypeNSEC:
		case o.groups > 1: // another group has told the link
		case o.Type == dns.TypeSRV:
			host, _ := o.Target()
			whole = append(whole, o)
			whole = r.appendMatching(whole, host, dns.TypeA)
			whole = r.appendMatching(whole, host, dns.TypeAAAA)
		default:
			whole = append(whole, o)
		}
	}
	r.announce(0, whole...)
}

// offersOf returns the offers that c holds.
func (r *Responder) offersOf(c *claim) []*offer {
	if c.offered == nil {
		return nil
	}
	offers := make([]*offer, len(c.offered.records))
	for i, rr := range c.offered.records {
		offers[i] = r.names.offer(rr.owner(), rr.id)
	}
	return offers
}

// addOffer offers a record for one more group.
func (r *Responder) addOffer(rr *keyedRecord) (o *offer, isNews bool) {
	o = r.names.offer(rr.owner(), rr.id)
	if o == nil {
		o = &offer{keyedRecord: rr, since: r.link.now()}
		r.names.addOffer(o)
	}
	isNews = o.groups == 0 || o.record != rr.record
	o.keyedRecord = rr
	o.groups++
	return o, isNews
}

// forget drops an offer that no group holds, without a word.
func (r *Responder) forget(o *offer) {
	r.unplanMulticast(o)
	r.forgetIfDone(o)
}

func (r *Responder) forgetIfDone(o *offer) {
	if o.groups > 0 || o.planned != nil || r.names.offer(o.owner(), o.id) != o {
		return
	}
	if slices.Contains(r.replaced[r.names.claim(o.owner())], o) {
		return
	}
	r.names.removeOffer(o)
}

func (r *Responder) offerOf(rr wire.Record) *offer {
	rr.Name = rr.Name.Fold()
	if len(r.names.get(rr.Name).offers) == 0 {
		return nil
	}
	return r.names.offer(rr.Name, idOf(rr))
}

// matching returns the live offers of a name and type.
func (r *Responder) matching(name wire.Name, rrtype uint16) []*offer {
	return r.appendMatching(nil, name, rrtype)
}

func (r *Responder) appendMatching(offers []*offer, name wire.Name, rrtype uint16) []*offer {
	held := r.names.get(name.Fold())
	if held.claim != nil && held.claim.isProbing() {
		return offers
	}
	for _, o := range held.offers {
		matches := o.Type == rrtype || rrtype == dns.TypeANY && o.Type != dns.TypeNSEC
		if matches && o.groups > 0 {
			offers = append(offers, o)
		}
	}
	return offers
}
