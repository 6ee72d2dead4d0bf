package pushserver

import (
	"container/list"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sdproxy/sdproxy/internal/fair"
)

const (
	// handshakePatience is how long a handshake keeps a place that is wanted.
	handshakePatience = time.Second
	reviewInterval    = handshakePatience / 10
)

// handshakes limits the TLS handshakes in progress. A connection that finds no
// place waits its turn, so a rush loses none and holds up no listener. The limit
// on sessions bounds the line.
type handshakes struct {
	displaced atomic.Uint64

	mu      sync.Mutex
	limit   fair.Limit
	places  fair.Quota
	running list.List // of *handshake, oldest first
	line    fair.Queue[*handshake]
	review  *time.Timer // set while there is a line
	over    bool
}

type handshake struct {
	from   fair.Party
	stream *stream
	run    func(done func())
	began  time.Time
	place  *list.Element // nil while it has none
}

// add calls run in a goroutine once there is a place, which done gives up.
func (h *handshakes) add(from fair.Party, s *stream, limit fair.Limit, run func(done func())) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.limit = limit
	if h.over {
		s.reset()
		go run(func() {})
		return
	}
	next := &handshake{from: from, stream: s, run: run}
	if h.tryStartLocked(next) {
		return
	}
	h.line.Push(from, next)
	if h.review == nil {
		h.review = time.AfterFunc(reviewInterval, h.displaceStalled)
	}
}

func (h *handshakes) tryStartLocked(next *handshake) bool {
	if !h.places.Take(next.from, h.limit) {
		return false
	}
	next.began, next.place = time.Now(), h.running.PushBack(next)
	go next.run(func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.vacateLocked(next)
	})
	return true
}

// vacateLocked passes a handshake's place on.
func (h *handshakes) vacateLocked(ended *handshake) {
	if ended.place == nil {
		return
	}
	h.running.Remove(ended.place)
	h.places.Release(ended.from)
	ended.place = nil
	for next := range h.line.Heads() {
		if h.isFullLocked() {
			return
		}
		if h.tryStartLocked(next.Value) {
			h.line.Remove(next)
		}
	}
}

func (h *handshakes) isFullLocked() bool { return h.running.Len() >= h.limit.Total }

// displaceStalled resets the handshakes that have dawdled while others wait.
func (h *handshakes) displaceStalled() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for e := h.running.Front(); e != nil; {
		oldest := e.Value.(*handshake)
		if time.Since(oldest.began) < handshakePatience {
			break
		}
		e = e.Next()
		if h.isInTheWayLocked(oldest) {
			h.displaced.Add(1)
			oldest.stream.reset()
			h.vacateLocked(oldest)
		}
	}
	if h.line.Len() > 0 {
		h.review.Reset(reviewInterval)
	} else {
		h.review = nil
	}
}

// isInTheWayLocked spares a slow client when those who wait have only used up their
// own share.
func (h *handshakes) isInTheWayLocked(running *handshake) bool {
	if h.isFullLocked() {
		return h.line.Len() > 0
	}
	return h.line.HasNeighbour(running.from) && !h.places.HasRoom(running.from, h.limit)
}

// abortAll makes every handshake fail, from now on.
func (h *handshakes) abortAll() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.over = true
	for e := h.running.Front(); e != nil; e = e.Next() {
		e.Value.(*handshake).stream.reset()
	}
	for h.line.Len() > 0 {
		waiting := h.line.Pop()
		waiting.stream.reset()
		go waiting.run(func() {})
	}
}
