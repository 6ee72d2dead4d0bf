package daemon

import (
	"net/netip"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/report/status"
)

const (
	// abandonedTimes within abandonedWithin are a pattern. One may be a phone
	// that left the network.
	abandonedTimes  = 3
	abandonedWithin = 10 * time.Minute
	// warnFor is how long the status page keeps the warning, and how seldom the
	// log repeats it.
	warnFor = time.Hour
)

// abandonments notices when clients keep giving up on the TLS handshake. Apple's
// client does not fall back on polling then.
type abandonments struct {
	mu             sync.Mutex
	recent         [abandonedTimes]time.Time // the oldest first
	noticed, given time.Time                 // the last pattern, and the last warning in the log
}

func (p *server) noteAbandoned(client netip.Addr) {
	if p.abandoned.add(time.Now()) {
		p.event(p.log.Warn().Stringer("client", client), status.AbandonedHandshakes.String())
	}
}

// add reports whether the log should warn.
func (a *abandonments) add(now time.Time) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	copy(a.recent[:], a.recent[1:])
	a.recent[abandonedTimes-1] = now
	if now.Sub(a.recent[0]) > abandonedWithin {
		return false
	}
	a.noticed = now
	if now.Sub(a.given) < warnFor {
		return false
	}
	a.given = now
	return true
}

func (a *abandonments) areRecent(now time.Time) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return now.Sub(a.noticed) < warnFor
}
