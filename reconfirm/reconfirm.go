// Package reconfirm finds out whether a doubted record is still on its link
// (RFC 6762 §10.4, RFC 8765 §6.5), and removes it and its dependants if not.
package reconfirm

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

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
	// Checked counts the checks that began, and CheckedDead those that removed a service.
	Checked, CheckedDead uint64
}

const (
	// patience outlasts two known-answer lists of the longest kind.
	patience = 3 * time.Minute
	// longList is about as many PTRs as one query can list as known.
	longList = 32
)

// A Verifier handles the doubts about one link. It is safe for concurrent use.
type Verifier struct {
	link     Link
	listener Listener // link, if it is one

	mu      sync.Mutex
	options Options
	open    map[wire.Key]*verification
	checks  checks
	stats   Stats
}

type verification struct {
	record  wire.Record
	doubted []wire.Record // record, and the other addresses of its host
	began   time.Time
	timer   *time.Timer
	again   bool // doubted anew after the device had answered

	inLongList bool
}

// New returns a Verifier for link.
func New(link Link, options Options) *Verifier {
	v := &Verifier{link: link, open: map[wire.Key]*verification{}}
	v.listener, _ = link.(Listener)
	v.checks.running = map[wire.Question]*check{}
	v.Configure(options)
	return v
}

// Configure replaces the options.
func (v *Verifier) Configure(options Options) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.options = Options{cmp.Or(options.Wait, 5*time.Second), cmp.Or(options.Limit, 256)}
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
	for _, c := range v.open {
		c.timer.Stop()
	}
	clear(v.open)
	v.checks.abandon()
}

// Doubt starts to verify r, unless that is under way or r is not cached.
func (v *Verifier) Doubt(r wire.Record) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	switch c := v.open[r.Key()]; {
	case c != nil:
		v.join(c)
		v.stats.Joined++
	case len(v.open) < v.options.Limit:
		v.begin(r)
	default:
		v.stats.Refused++
		return ErrBusy
	}
	if c := v.open[r.Key()]; c != nil && c.inLongList {
		v.doubtService(r)
	}
	return nil
}

func (v *Verifier) join(c *verification) {
	_, unanswered := v.link.Doubted(c.record)
	c.again = c.again || !unanswered
}

// doubtService verifies a PTR through its SRV too. Each query for a long list
// takes many packets and a pause (RFC 6762 §7.2), so its verdict comes late.
func (v *Verifier) doubtService(ptr wire.Record) {
	instance, _ := ptr.Target()
	for _, srv := range v.link.Lookup(wire.Question{Name: instance, Type: dns.TypeSRV}) {
		if c := v.open[srv.Key()]; c != nil {
			v.join(c)
		} else if len(v.open) < v.options.Limit {
			v.begin(srv)
		}
	}
}

func (v *Verifier) begin(r wire.Record) {
	// Doubting it anew would forget the queries that a check has seen fail.
	if !v.isFailingCheck(r) && !v.link.Doubt(r) {
		return
	}
	c := &verification{record: r, doubted: []wire.Record{r}, began: time.Now()}
	c.inLongList = r.Type == dns.TypePTR && len(v.link.Lookup(r.Question())) >= longList
	// Whether a dead address takes services with it depends on the others.
	if _, isAddress := r.Addr(); isAddress {
		for _, other := range v.addresses(r.Name) {
			if _, already := v.link.Doubted(other); other.Key() != r.Key() && (already || v.link.Doubt(other)) {
				c.doubted = append(c.doubted, other)
			}
		}
	}
	v.open[r.Key()] = c
	v.stats.Started++
	v.ask(c.doubted)
	c.timer = time.AfterFunc(v.pace().next(0), func() { v.step(c) })
}

// step asks again, or ends the verification.
func (v *Verifier) step(c *verification) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.open[c.record.Key()] != c {
		return
	}
	elapsed, pace := time.Since(c.began), v.pace()
	c.doubted = slices.DeleteFunc(c.doubted, func(r wire.Record) bool {
		_, doubted := v.link.Doubted(r)
		return !doubted
	})
	// An answer can come at any moment. Read last, unanswered means that the
	// record is still in c.doubted, so that evict ends c.
	queries, unanswered := v.link.Doubted(c.record)
	switch {
	case !unanswered || elapsed > v.options.Wait+patience:
		delete(v.open, c.record.Key())
		v.stats.Confirmed++
		if c.again {
			v.begin(c.record)
		}
	case elapsed < pace.wait || queries < pace.queries:
		v.ask(c.doubted)
		c.timer.Reset(pace.next(elapsed))
	default:
		v.evict(c.doubted)
	}
}

// evict removes records and their dependants, which ends any verification of them.
func (v *Verifier) evict(records []wire.Record) {
	dead := v.withDependants(records)
	for _, r := range dead {
		if c := v.open[r.Key()]; c != nil {
			c.timer.Stop()
			delete(v.open, r.Key())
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
