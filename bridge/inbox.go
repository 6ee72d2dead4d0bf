package bridge

import "sync"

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

// drain publishes at the ends of packets, so that one packet makes one update.
func (b *Bridge) drain() {
	for b.inbox.keepsDraining() {
		b.mu.Lock()
		b.awaitEndOfPackets()
		b.readRestOfPackets()
		b.publishAndUnlock()
	}
}

// awaitEndOfPackets returns when each source that has news has applied the whole
// of the packet that brought it, which is what [Watch.Take] waits for.
func (b *Bridge) awaitEndOfPackets() { readAll(b.inbox.take()) }

// readRestOfPackets reads the inputs that those packets have listed since.
func (b *Bridge) readRestOfPackets() { readAll(b.inbox.take()) }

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

// keepsDraining reports whether there is news. If not, the next starts a drain.
func (i *inbox) keepsDraining() bool {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.draining = len(i.inputs) > 0
	return i.draining
}
