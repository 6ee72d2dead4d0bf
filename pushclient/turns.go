package pushclient

import "sync"

// turns lets a window of a zone's subscriptions seek a server at once. The others
// wait here without a goroutine, as a hub may begin many thousands together.
type turns struct {
	mu      sync.Mutex
	taken   int
	waiting []*Subscription
}

// await has s seek, now or in its turn.
func (t *turns) await(s *Subscription) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.taken == window {
		t.waiting = append(t.waiting, s)
		return
	}
	t.taken++
	s.client.spawn(s.seek)
}

// pass ends a turn.
func (t *turns) pass() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.waiting) == 0 {
		t.taken--
		t.waiting = nil
		return
	}
	next := t.waiting[0]
	t.waiting[0], t.waiting = nil, t.waiting[1:]
	next.client.spawn(next.seek)
}
