package pushserver

import (
	"runtime"
	"sync"
)

// A flusher writes to sessions with at most one goroutine for each processor.
// Its queue is linked through the sessions, so a fan-out leaves no garbage.
type flusher struct {
	mu          sync.Mutex
	first, last *session
	queued      int
	workers     int
}

const flushBatch = 64

func (f *flusher) add(c *session) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case c.nextToFlush != nil || c == f.last:
		return // its reader has flushed it since it was queued
	case f.last == nil:
		f.first = c
	default:
		f.last.nextToFlush = c
	}
	f.last = c
	f.queued++
	if f.workers == 0 || f.queued%flushBatch == 0 && f.workers < runtime.GOMAXPROCS(0) {
		f.workers++
		go f.work()
	}
}

func (f *flusher) work() {
	var room [flushBatch]*session
	for batch := f.take(room[:0]); len(batch) > 0; batch = f.take(room[:0]) {
		for _, c := range batch {
			c.flush()
		}
	}
}

// take fills batch from the queue. A worker that gets nothing is done.
func (f *flusher) take(batch []*session) []*session {
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.first != nil && len(batch) < cap(batch) {
		c := f.first
		f.first, c.nextToFlush = c.nextToFlush, nil
		batch = append(batch, c)
	}
	f.queued -= len(batch)
	if f.first == nil {
		f.last = nil
	}
	if len(batch) == 0 {
		f.workers--
	}
	return batch
}
