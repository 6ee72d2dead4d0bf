package pushserver

import (
	"container/list"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// handshakePatience is how long a handshake keeps a place that is wanted.
	handshakePatience = time.Second
	reviewInterval    = handshakePatience / 10
)

// handshakes limits the TLS handshakes in progress. A connection that finds no
// place waits in its network's line, so a rush loses none and holds up no
// listener. The limit on sessions bounds the lines.
type handshakes struct {
	displaced atomic.Uint64

	mu      sync.Mutex
	share   share
	places  quota
	running list.List                   // of *handshake, oldest first
	lines   map[netip.Addr][]*handshake // by network
	turns   []netip.Addr                // the networks that have a line
	review  *time.Timer                 // set while there are lines
	over    bool
}

type handshake struct {
	from   netip.Addr
	stream *stream
	run    func(done func())
	began  time.Time
	place  *list.Element // nil while it has none
}

// add calls run in a goroutine once there is a place, which done gives up.
func (h *handshakes) add(from netip.Addr, s *stream, limit share, run func(done func())) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.share = limit
	if h.over {
		s.reset()
		go run(func() {})
		return
	}
	next := &handshake{from: from, stream: s, run: run}
	if h.tryStart(next) {
		return
	}
	if h.lines == nil {
		h.lines = map[netip.Addr][]*handshake{}
	}
	network := networkOf(from)
	if h.lines[network] == nil {
		h.turns = append(h.turns, network)
	}
	h.lines[network] = append(h.lines[network], next)
	if h.review == nil {
		h.review = time.AfterFunc(reviewInterval, h.displaceStalled)
	}
}

func (h *handshakes) tryStart(next *handshake) bool {
	if !h.places.take(next.from, h.share) {
		return false
	}
	next.began, next.place = time.Now(), h.running.PushBack(next)
	go next.run(func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.vacate(next)
	})
	return true
}

// vacate passes a handshake's place on. The networks take turns.
func (h *handshakes) vacate(ended *handshake) {
	if ended.place == nil {
		return
	}
	h.running.Remove(ended.place)
	h.places.release(ended.from)
	ended.place = nil

	for refused := 0; refused < len(h.turns) && !h.isFull(); {
		network := h.turns[0]
		h.turns = h.turns[1:]
		line := h.lines[network]
		if h.tryStart(line[0]) {
			line[0], line = nil, line[1:]
		} else {
			refused++
		}
		if len(line) == 0 {
			delete(h.lines, network)
		} else {
			h.lines[network], h.turns = line, append(h.turns, network)
		}
	}
}

func (h *handshakes) isFull() bool { return h.running.Len() >= h.share.total }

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
		if h.isInTheWay(oldest) {
			h.displaced.Add(1)
			oldest.stream.reset()
			h.vacate(oldest)
		}
	}
	if len(h.lines) > 0 {
		h.review.Reset(reviewInterval)
	} else {
		h.review, h.lines, h.turns = nil, nil, nil
	}
}

// isInTheWay spares a slow client when those who wait have only used up their
// own share.
func (h *handshakes) isInTheWay(running *handshake) bool {
	if h.isFull() {
		return len(h.lines) > 0
	}
	return h.lines[networkOf(running.from)] != nil && !h.places.hasRoom(running.from, h.share)
}

// abortAll makes every handshake fail, from now on.
func (h *handshakes) abortAll() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.over = true
	for e := h.running.Front(); e != nil; e = e.Next() {
		e.Value.(*handshake).stream.reset()
	}
	for _, line := range h.lines {
		for _, waiting := range line {
			waiting.stream.reset()
			go waiting.run(func() {})
		}
	}
	h.lines, h.turns = nil, nil
}
