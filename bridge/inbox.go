package bridge

import (
	"sync"
	"time"
)

// maxCatchUp keeps a flood of packets from holding up subscribers and queries.
const maxCatchUp = 2 * time.Millisecond

// An inbox lists the inputs that have news. Sources write to it while they
// are locked, so it has a lock of its own.
type inbox struct {
	mu       sync.Mutex
	inputs   []*input
	draining bool
}

func (b *Bridge) notify(in *input) {
	b.inbox.mu.Lock()
	defer b.inbox.mu.Unlock()
	b.inbox.inputs = append(b.inbox.inputs, in)
	if !b.inbox.draining {
		b.inbox.draining = true
		go b.drain()
	}
}

func (b *Bridge) drain() {
	for b.inbox.keepsDraining() {
		b.mu.Lock()
		b.catchUp()
		b.publishAndUnlock()
	}
}

// catchUp reads until the inbox is empty. That is the end of a packet at every
// source, as each lists all of a packet's inputs before it gives any of its news.
// So a packet that changes several inputs makes one update.
func (b *Bridge) catchUp() {
	readAll(b.inbox.take())
	deadline := time.Now().Add(maxCatchUp)
	for !b.inbox.isEmpty() && time.Now().Before(deadline) {
		readAll(b.inbox.take())
	}
}

func readAll(inputs []*input) {
	for _, in := range inputs {
		in.read()
	}
}

func (i *inbox) take() []*input {
	i.mu.Lock()
	defer i.mu.Unlock()
	inputs := i.inputs
	i.inputs = nil
	return inputs
}

func (i *inbox) isEmpty() bool {
	i.mu.Lock()
	defer i.mu.Unlock()
	return len(i.inputs) == 0
}

// keepsDraining reports whether there is news. If not, the next starts a drain.
func (i *inbox) keepsDraining() bool {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.draining = len(i.inputs) > 0
	return i.draining
}
