package reconfirm

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/wire"
)

// ErrBusy means that too many records are being verified.
var ErrBusy = errors.New("too many records in doubt")

// Link is the cache and querier under a [Verifier]. *mdns.Link is one.
type Link interface {
	Lookup(wire.Question) []wire.Record
	Referrers(wire.Name) []wire.Record
	Doubt(wire.Record) bool
	Doubted(wire.Record) (queries int, doubted bool)
	Ask(wire.Question)
	Evict(...wire.Record)
}

// A Listener is a [Link] that can also tell how well it hears. *mdns.Link is
// one. [Verifier.Check] does nothing on another kind.
type Listener interface {
	// Silence returns the cached answer to q that was heard longest ago, and
	// how long ago. That is zero if there is none.
	Silence(q wire.Question) (wire.Record, time.Duration)
	// Lossy reports whether queries or answers have lately been lost.
	Lossy() bool
}

// deaf is the Listener of a link that is none.
type deaf struct{}

func (deaf) Silence(wire.Question) (wire.Record, time.Duration) { return wire.Record{}, 0 }
func (deaf) Lossy() bool                                        { return false }

// Options configures a [Verifier]. A zero field means its default.
type Options struct {
	// Wait is how long a device has to answer. The default is 5 s.
	Wait time.Duration
	// Limit is how many records may be in doubt at once. The default is 256.
	Limit int
}

// Stats counts what became of doubts.
type Stats struct {
	Started, Joined, Refused, Confirmed, Removed uint64
	// Checked counts the checks that began, and CheckedDead those that removed a service or an address.
	Checked, CheckedDead uint64
}

// longList is about as many PTRs as one query can list as known.
const longList = 32

// A Verifier handles the doubts about one link. It is safe for concurrent use.
type Verifier struct {
	link     Link
	listener Listener

	mu          sync.Mutex
	options     Options
	open        map[doubtKey]*doubt
	reconfirmed fair.Quota // of those, by who asked
	checks      checks
	stats       Stats
}

type doubtKey struct {
	wire.Key
	reason Reason
}

// A doubt is the [Subject] for one cached record.
type doubt struct {
	*Verification
	verifier *Verifier
	record   wire.Record
	reason   Reason
	asker    fair.Party
	doubted  []wire.Record // record, and the other addresses of its host
	again    bool          // doubted anew after the device had answered
	// inLongList is set for a PTR whose queries take many packets and a pause
	// (RFC 6762 §7.2), so that its verdict comes late.
	inLongList bool
}

// New returns a Verifier for link.
func New(link Link, options Options) *Verifier {
	v := &Verifier{link: link, listener: deaf{}, open: map[doubtKey]*doubt{}}
	if listener, ok := link.(Listener); ok {
		v.listener = listener
	}
	v.Configure(options)
	return v
}

// Configure replaces the options.
func (v *Verifier) Configure(options Options) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.options = Options{cmp.Or(options.Wait, Reconfirmed.Rule().Wait), cmp.Or(options.Limit, 256)}
}

// Stats returns the counts so far.
func (v *Verifier) Stats() Stats {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.stats
}

// Close abandons the verifications in progress.
func (v *Verifier) Close() {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, d := range v.open {
		d.end()
	}
	v.checks.abandon()
}

// Doubt starts to verify r, unless that is under way or r is not cached.
func (v *Verifier) Doubt(r wire.Record) error { return v.DoubtFor(r, netip.Addr{}) }

// DoubtFor is Doubt in one asker's share of the limit. Its zone, if it has one,
// names its network.
func (v *Verifier) DoubtFor(r wire.Record, asker netip.Addr) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	key, party := doubtKey{r.Key(), Reconfirmed}, fair.OfAsker(asker)
	if v.open[key] != nil {
		v.stats.Joined++
	}
	if !v.reconfirmLocked(r, party) {
		v.stats.Refused++
		return ErrBusy
	}
	if d := v.open[key]; d != nil && d.inLongList {
		instance, _ := r.Target()
		for _, srv := range v.link.Lookup(wire.Question{Name: instance, Type: dns.TypeSRV}) {
			v.reconfirmLocked(srv, party)
		}
	}
	return nil
}

// reconfirmLocked begins or joins a verification, and reports whether there was room.
func (v *Verifier) reconfirmLocked(r wire.Record, asker fair.Party) bool {
	const few = 4
	if d := v.open[doubtKey{r.Key(), Reconfirmed}]; d != nil {
		d.again = d.again || !v.isUnanswered(r)
		return true
	}
	if !v.reconfirmed.HasRoom(asker, fair.Limit{Total: v.options.Limit, Few: few}) {
		return false
	}
	v.beginLocked(r, Reconfirmed, asker)
	return true
}

func (v *Verifier) isUnanswered(r wire.Record) bool {
	_, unanswered := v.link.Doubted(r)
	return unanswered
}

func (v *Verifier) beginLocked(r wire.Record, reason Reason, asker fair.Party) {
	// Doubting it anew would forget the queries that a check has seen fail.
	isFailing := v.open[doubtKey{r.Key(), Resolved}] != nil && v.isUnanswered(r)
	if !isFailing && !v.link.Doubt(r) {
		return
	}
	d := &doubt{verifier: v, record: r, reason: reason, asker: asker, doubted: []wire.Record{r}}
	d.inLongList = r.Type == dns.TypePTR && len(v.link.Lookup(r.Question())) >= longList
	// Whether a dead address takes services with it depends on the others.
	if _, isAddress := r.Addr(); isAddress {
		for _, other := range v.addresses(r.Name) {
			if other.Key() != r.Key() && (v.isUnanswered(other) || v.link.Doubt(other)) {
				d.doubted = append(d.doubted, other)
			}
		}
	}
	rule := reason.Rule()
	if reason == Reconfirmed {
		rule = rule.Within(v.options.Wait)
		v.reconfirmed.Add(asker)
		v.stats.Started++
	} else {
		v.stats.Checked++
	}
	v.open[doubtKey{r.Key(), reason}] = d
	d.Verification = Verify(&v.mu, d, rule)
}

func (d *doubt) end() {
	d.Stop()
	delete(d.verifier.open, doubtKey{d.record.Key(), d.reason})
	if d.reason == Reconfirmed {
		d.verifier.reconfirmed.Release(d.asker)
	}
}

func (d *doubt) Ask() { d.verifier.ask(d.doubted) }

func (d *doubt) Evidence() Evidence {
	v := d.verifier
	d.doubted = slices.DeleteFunc(d.doubted, func(r wire.Record) bool { return !v.isUnanswered(r) })
	// An answer can come at any moment. Read last, unanswered means that the
	// record is still in d.doubted.
	failed, unanswered := v.link.Doubted(d.record)
	return Evidence{Answered: !unanswered, Failed: failed, IsLossy: v.listener.Lossy()}
}

func (d *doubt) Conclude(isDead bool) {
	v := d.verifier
	if isDead {
		if d.reason == Resolved {
			v.stats.CheckedDead++
		}
		v.evictLocked(d.doubted)
		return
	}
	d.end()
	if d.reason == Reconfirmed {
		v.stats.Confirmed++
	}
	if d.again {
		v.beginLocked(d.record, d.reason, d.asker)
	}
}

// evictLocked removes records and their dependants, which ends any verification of them.
func (v *Verifier) evictLocked(records []wire.Record) {
	dead := v.withDependants(records)
	for _, r := range dead {
		if d := v.open[doubtKey{r.Key(), Resolved}]; d != nil {
			d.end()
		}
		if d := v.open[doubtKey{r.Key(), Reconfirmed}]; d != nil {
			d.end()
			v.stats.Removed++
		}
	}
	v.link.Evict(dead...)
	v.ask(dead) // so that a mistake heals
}

func (v *Verifier) ask(records []wire.Record) {
	asked := map[wire.Question]bool{}
	for _, r := range records {
		if q := r.Question(); !asked[q.Fold()] {
			asked[q.Fold()] = true
			v.link.Ask(q)
		}
	}
}

// withDependants adds to dead what is useless without it: the SRVs of a host
// with no address left, and the PTRs and TXT of a service with no SRV left.
func (v *Verifier) withDependants(dead []wire.Record) []wire.Record {
	isDead := map[wire.Key]bool{}
	for _, r := range dead {
		isDead[r.Key()] = true
	}
	survives := func(r wire.Record) bool { return !isDead[r.Key()] }
	for i := 0; i < len(dead); i++ {
		name := dead[i].Name
		var dependants []wire.Record
		switch dead[i].Type {
		case dns.TypeA, dns.TypeAAAA:
			if !slices.ContainsFunc(v.addresses(name), survives) {
				dependants = v.link.Referrers(name)
			}
		case dns.TypeSRV:
			if !slices.ContainsFunc(v.link.Lookup(dead[i].Question()), survives) {
				dependants = append(v.link.Referrers(name), v.link.Lookup(wire.Question{Name: name, Type: dns.TypeTXT})...)
			}
		}
		for _, r := range dependants {
			if survives(r) {
				isDead[r.Key()], dead = true, append(dead, r)
			}
		}
	}
	return dead
}

func (v *Verifier) addresses(host wire.Name) []wire.Record {
	return append(v.link.Lookup(wire.Question{Name: host, Type: dns.TypeA}), v.link.Lookup(wire.Question{Name: host, Type: dns.TypeAAAA})...)
}
