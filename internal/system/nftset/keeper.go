package nftset

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sdproxy/sdproxy/internal/opening"
)

type timing struct {
	// check is how often the kernel is asked whether it still has the elements. To
	// be told would mean hearing of every change that any program makes.
	check time.Duration
	// relearn is how long the elements of a former run are left alone.
	relearn           time.Duration
	renewal, lifetime time.Duration
}

var usualTiming = timing{check: time.Second / 2, relearn: 30 * time.Second, renewal: time.Minute, lifetime: 3 * time.Minute}

// A Keeper is an [opening.Firewall]. Without a table it only counts.
type Keeper struct {
	running context.Context
	warn    func(Problem)
	timing  timing
	status  atomic.Pointer[Status]
	// stopTending returns when the goroutine of the present table has ended.
	stopTending func()

	mu     sync.Mutex
	kernel kernel
	sets   map[Set]*contents
	inUse  []*contents // those that the table needs
	// tableFault is why none of the sets can be used.
	tableFault error
	handle     uint64 // tells a table from a former one of its name
	// relearnedAt is when the elements of a former run have had their time.
	relearnedAt, renewAt time.Time
}

// New returns a keeper without a table. It calls warn once for each problem that
// arises. When running ends it removes nothing more, so that the elements can
// outlast the proxy's parts until the next start.
func New(running context.Context, warn func(Problem)) *Keeper {
	k := &Keeper{running: running, warn: warn, timing: usualTiming, stopTending: func() {}, sets: map[Set]*contents{}}
	for _, name := range Sets("inet") {
		k.sets[name] = &contents{name: name, elements: map[key]element{}}
	}
	k.status.Store(&Status{})
	return k
}

// Use empties the sets of the former table, and keeps those of table from now on.
// Calls of Use and Leave must not overlap.
func (k *Keeper) Use(table Table) {
	if table == k.Status().Table {
		return
	}
	k.stopTending()
	k.moveTo(table)
	if table == (Table{}) {
		return
	}
	ctx, cancel := context.WithCancel(k.running)
	var tending sync.WaitGroup
	k.stopTending = func() {
		cancel()
		tending.Wait()
	}
	k.tend(ctx)
	tending.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(k.timing.check):
				k.tend(ctx)
			}
		}
	})
}

func (k *Keeper) moveTo(table Table) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, c := range k.inUse {
		if k.kernel.isFit(c.name) {
			_ = k.kernel.empty(c.name) // what stays will time out
		}
	}
	k.letGoLocked()
	k.kernel.table = table
	if table != (Table{}) {
		for _, name := range Sets(table.Family) {
			k.inUse = append(k.inUse, k.sets[name])
		}
	}
	k.relearnedAt = time.Now().Add(k.timing.relearn)
	k.renewAt = k.relearnedAt
	k.status.Store(&Status{Table: table})
}

// Leave ends the keeper's work, and leaves the elements to the next start or to their timeout.
func (k *Keeper) Leave() {
	k.stopTending()
	k.mu.Lock()
	defer k.mu.Unlock()
	k.letGoLocked()
}

func (k *Keeper) letGoLocked() {
	for _, c := range k.inUse {
		c.lose(nil)
	}
	k.inUse = nil
	k.kernel.close()
}

// Change implements [opening.Firewall]. It does not try a set that has failed,
// which the next check does.
func (k *Keeper) Change(added, removed []opening.Opening) {
	if k.running.Err() != nil {
		removed = nil
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	touched := map[*contents][]key{}
	count := func(openings []opening.Opening, by int32) {
		for _, o := range openings {
			name, key := keyOf(o)
			c := k.sets[name]
			c.count(key, by)
			touched[c] = append(touched[c], key)
		}
	}
	count(added, 1)
	count(removed, -1)
	for c, keys := range touched {
		for batch := range slices.Chunk(c.outOfLine(keys), batchLen) {
			k.writeLocked(c, batch)
		}
	}
}

// writeLocked tries twice, as the usual cause of a refusal is that the set has been emptied.
func (k *Keeper) writeLocked(c *contents, batch []key) {
	if !c.isKnown {
		return
	}
	write := func() error {
		remove, add := c.settle(batch)
		return k.kernel.replace(c.name, remove, add, k.timing.lifetime)
	}
	if write() != nil {
		k.readLocked(c)
		if !c.isKnown {
			return
		}
		if err := write(); err != nil {
			c.lose(err)
		}
	}
}

// readLocked learns what the kernel has in a set, and queues what must be written.
func (k *Keeper) readLocked(c *contents) {
	size, held, err := k.kernel.read(c.name)
	c.lose(err)
	if err != nil {
		return
	}
	c.learn(size, held)
	isRelearning := time.Now().Before(k.relearnedAt)
	c.enqueue(func(e element) bool { return e.isWanted() || !isRelearning })
}

// tend lets go of the lock after each batch, so that a change need not wait for a renewal.
func (k *Keeper) tend(ctx context.Context) {
	k.check()
	for k.writeQueued() {
		if ctx.Err() != nil {
			return
		}
	}
	former, status := k.Status(), k.describe()
	k.status.Store(&status)
	for _, p := range status.Problems {
		if !slices.Contains(former.Problems, p) {
			k.warn(p)
		}
	}
}

func (k *Keeper) check() {
	k.mu.Lock()
	defer k.mu.Unlock()
	handle, err := k.kernel.tableHandle()
	// A table that is loaded from a saved listing has some elements, and old ones.
	isAnother := handle != k.handle
	k.handle, k.tableFault = handle, err
	isRenewal := !time.Now().Before(k.renewAt)
	if isRenewal {
		k.renewAt = time.Now().Add(k.timing.renewal)
	}
	for _, c := range k.inUse {
		switch {
		case err != nil:
			c.lose(nil)
		case isAnother || !k.isIntactLocked(c):
			k.readLocked(c)
		case isRenewal:
			c.enqueue(func(element) bool { return true })
		case len(c.queue) == 0 && c.waiting > 0 && c.hasRoom():
			c.enqueue(element.isWaiting)
		}
	}
}

func (k *Keeper) isIntactLocked(c *contents) bool {
	switch {
	case !c.isKnown:
		return false
	case c.held == 0:
		return k.kernel.isFit(c.name)
	}
	return k.kernel.has(c.name, c.witness)
}

// writeQueued writes one batch, and reports whether there was one.
func (k *Keeper) writeQueued() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, c := range k.inUse {
		if batch := c.dequeue(); len(batch) > 0 {
			k.writeLocked(c, batch)
			return true
		}
	}
	return false
}
