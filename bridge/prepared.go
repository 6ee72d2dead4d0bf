package bridge

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A prepared answer is encoded once and then found without any lock. It lives
// until something in it changes, or nobody has asked for it for warmFor.
//
// Watches on the sources tell it of changes. So the answer for one name needs no
// view once it is made. Any other also keeps the poll that it came from.

const (
	tick        = time.Second
	warmTicks   = uint32(warmFor / tick)
	signedTicks = uint32(time.Minute / tick)
	// The budgets are in bytes for each of Config.Questions. Empty answers have
	// their own, since made-up names yield them.
	preparedBudget, emptyBudget = 4096, 256
)

type preparedAnswer struct {
	next    atomic.Pointer[preparedAnswer] // in its bucket
	key     string
	answer  lookup.Answer
	watches []source.Watch
	ties    *ties // nil for most
	// used is the tick in which it was last asked for.
	used  atomic.Uint32
	stale atomic.Bool
}

// ties are what else an answer may depend on.
type ties struct {
	poll *poll
	// demand is nil if a fresh query could add nothing.
	demand *demand
	// local, if valid, is the only address at which it is the answer.
	local netip.Addr
	// brief is set if not all that it says is watched. It then lasts one tick.
	brief bool
	// renewAt, if not zero, is the tick at which its signatures are made anew.
	renewAt uint32
}

func (t *ties) areOver(now uint32) bool { return t != nil && (t.brief || t.renewAt == now) }

func (a *preparedAnswer) tied() *ties {
	if a.ties == nil {
		a.ties = new(ties)
	}
	return a.ties
}

// invalidate may be called with a link locked.
func (a *preparedAnswer) invalidate() { a.stale.Store(true) }

func (a *preparedAnswer) suits(local netip.Addr) bool {
	return a.ties == nil || !a.ties.local.IsValid() || a.ties.local == local
}

func (a *preparedAnswer) release() {
	a.invalidate()
	for _, w := range a.watches {
		w.Close()
	}
	a.watches = nil
}

// Prepared returns the answer to a question if it is ready, and otherwise nil.
// name is uncompressed wire form. It does not wait for a link or, except to
// remember a new asker, allocate. A question that calls for a fresh query is not ready.
func (b *Bridge) Prepared(name []byte, rrtype uint16, client lookup.Client) *lookup.Answer {
	var buf [320]byte
	table := b.prepared.table.Load()
	a := table.find(table.appendKey(buf[:0], name, rrtype, client), client.Local)
	if a == nil {
		return nil
	}
	if a.ties != nil && a.ties.demand != nil && !b.pollersOf(a.ties.demand).absorb(a.ties.demand, table.classes.Machine.PartyOf(client)) {
		return nil
	}
	if now := b.prepared.now.Load(); a.used.Load() != now { // a write would pass the cache line between cores
		a.used.Store(now)
	}
	return &a.answer
}

// appendKey covers all that an answer depends on, apart from its ties.
func (t *answerTable) appendKey(key, name []byte, rrtype uint16, client lookup.Client) []byte {
	key = binary.BigEndian.AppendUint16(wire.AppendFolded(key, name), rrtype)
	key = append(key, 0)
	if client.DNSSEC {
		key[len(key)-1] = 1
	}
	return t.classes.AppendClass(key, client)
}

// prepared is a bridge's answers. Its mu guards all but the atomics.
type prepared struct {
	table atomic.Pointer[answerTable]
	now   atomic.Uint32 // in ticks
	_     [64]byte      // keeps what readers use off the cache line of what is written

	bytes, emptyBytes int
	questions         int         // the layout's limit
	sweeper           *time.Timer // nil while there are no answers
}

// budgetOf returns the count that a adds to, its limit, and a's size.
func (p *prepared) budgetOf(a *preparedAnswer) (used *int, limit, size int) {
	const overhead, perWatch = 200, 100
	header, body := a.answer.Fit(dns.MaxMsgSize)
	size = overhead + len(a.key) + len(body) + perWatch*len(a.watches)
	if header.Answers == 0 {
		return &p.emptyBytes, p.questions * emptyBudget, size
	}
	return &p.bytes, p.questions * preparedBudget, size
}

// keep reports whether a is now prepared.
func (b *Bridge) keep(a *preparedAnswer, q wire.Question, client lookup.Client) bool {
	p := &b.prepared
	table := p.table.Load()
	var buf [320]byte
	a.key = string(table.appendKey(buf[:0], q.Name.Append(nil), q.Type, client))
	if former := table.take(a.key, client.Local); former != nil {
		p.drop(former)
	}
	used, limit, size := p.budgetOf(a)
	if a.stale.Load() || *used+size > limit {
		return false
	}
	*used += size
	a.watches = slices.Clone(a.watches)
	a.used.Store(p.now.Load() - 1) // this use has had its effects
	p.table.Store(table.with(a))
	if p.sweeper == nil {
		p.sweeper = time.AfterFunc(tick, b.sweep)
	}
	return true
}

func (p *prepared) drop(a *preparedAnswer) {
	used, _, size := p.budgetOf(a)
	*used -= size
	a.release()
}

// sweep frees the answers that are over, and does for the others what their
// uses in the last tick call for.
func (b *Bridge) sweep() {
	b.mu.Lock()
	defer b.publishAndUnlock()
	p := &b.prepared
	if p.sweeper == nil {
		return
	}
	ended := p.now.Add(1) - 1
	table := p.table.Load()
	table.deleteFunc(func(a *preparedAnswer) bool {
		idle := int32(ended - a.used.Load())
		if idle <= 0 {
			b.noteUse(a)
		}
		isOver := a.stale.Load() || idle > int32(warmTicks) || a.ties.areOver(ended+1)
		if isOver {
			p.drop(a)
		}
		return isOver
	})
	if table.count == 0 {
		p.reset(b.layout)
	} else {
		p.sweeper.Reset(tick)
	}
}

func (b *Bridge) noteUse(a *preparedAnswer) {
	if a.ties != nil && a.ties.poll != nil {
		if p := a.ties.poll; p.state == answered {
			p.keepWarm()
			p.view.noteResolve(fair.Party{})
		}
		return
	}
	if len(a.watches) > 0 {
		a.watches[0].Refresh(reconfirm.Resolved, fair.Party{}) // the question's own
	}
}

// reset drops every answer.
func (p *prepared) reset(l *layout) {
	p.questions = max(l.Questions, 1024)
	if former := p.table.Swap(newAnswerTable(&l.classes)); former != nil {
		former.deleteFunc(func(a *preparedAnswer) bool {
			p.drop(a)
			return true
		})
	}
	if p.sweeper != nil {
		p.sweeper.Stop()
		p.sweeper = nil
	}
}
