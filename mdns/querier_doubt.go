package mdns

import (
	"time"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/wire"
)

// The methods in this file are the steps of RFC 6762 §10.4. Package reconfirm
// puts them in order.

// Doubt leaves r out of known-answer lists until it is heard again. It
// reports whether r is cached.
func (l *Link) Doubt(r wire.Record) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.find(r)
	if e != nil {
		e.doubted, e.sinceDoubt = true, 0
	}
	return e != nil
}

// Doubted reports whether r is cached and unheard since [Link.Doubt], and how
// many queries since then have left it out of their known answers and have had
// time to be answered.
func (l *Link) Doubted(r wire.Record) (queries int, doubted bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.find(r); e != nil && e.doubted {
		return e.failed(e.sinceDoubt, l.now()), true
	}
	return 0, false
}

// Ask sends q once, as soon as the query rate allows.
func (l *Link) Ask(q wire.Question) {
	l.mu.Lock()
	defer l.rescheduleAndUnlock()
	set := l.rrset(q)
	l.ask(set, fair.Party{Network: verification, Addr: set.device()}, l.now()-set.lastSent < staleAfter)
}

// Evict removes records at once.
func (l *Link) Evict(records ...wire.Record) {
	l.mu.Lock()
	defer l.rescheduleAndUnlock()
	for _, r := range records {
		if e := l.find(r); e != nil {
			l.remove(e)
		}
	}
}

// Referrers returns the cached PTR and SRV records that point at name.
func (l *Link) Referrers(name wire.Name) []wire.Record {
	l.mu.Lock()
	defer l.mu.Unlock()
	var records []wire.Record
	if n := l.nodes[name.Fold()]; n != nil {
		for e := range n.referrers.all() {
			records = append(records, e.Record)
		}
	}
	return records
}

// Silence returns the cached answer to q that was heard longest ago, and how
// long ago. That is zero if there is none.
func (l *Link) Silence(q wire.Question) (record wire.Record, silence time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := l.now()
	for e := range l.nodes[q.Name.Fold()].answers(q.Type) {
		if now-e.received > silence {
			record, silence = e.Record, now-e.received
		}
	}
	return record, silence
}

// Lossy reports whether a record has lately had to be asked for more than once.
func (l *Link) Lossy() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.now() < l.lossyUntil
}
