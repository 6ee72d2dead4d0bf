package daemon

import (
	"net/netip"
	"sync"
	"time"
)

const (
	// abandonedTimes within abandonedWithin are a pattern. One may be a phone
	// that left the network.
	abandonedTimes  = 3
	abandonedWithin = 10 * time.Minute
	// warnFor is how long the status page keeps the warning, and how seldom the
	// log repeats it.
	warnFor = time.Hour

	abandonedWarning = "clients keep abandoning the TLS handshake, so they may refuse the certificate and list no services; " +
		"set tls.cert and tls.key to a certificate that they trust, or set push.advertise = false so that they poll"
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
		p.event(p.log.Warn().Stringer("client", client), abandonedWarning)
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

func (a *abandonments) warnings(now time.Time) []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	if now.Sub(a.noticed) >= warnFor {
		return nil
	}
	return []string{abandonedWarning}
}
