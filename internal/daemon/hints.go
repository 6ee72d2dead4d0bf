package daemon

import (
	"net/netip"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/publish/drafts"
)

// dialectHints remembers which draft clients the log has named lately.
type dialectHints struct {
	mu    sync.Mutex
	since time.Time
	given map[dialectHint]bool
}

type dialectHint struct {
	client  netip.Addr
	dialect drafts.Dialect
}

func (p *server) hintAtDialect(client netip.Addr, msg []byte) {
	dialect, ok := drafts.Recognise(msg)
	if ok && p.hints.isNew(dialectHint{client, dialect}) {
		p.log.Warn().Stringer("client", client).Msgf("this client speaks a draft; add a listener with dialect %s to listen.drafts", dialect)
	}
}

func (h *dialectHints) isNew(hint dialectHint) bool {
	const forgetAfter, maxHints = 10 * time.Minute, 64
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.given == nil || time.Since(h.since) > forgetAfter {
		h.given, h.since = map[dialectHint]bool{}, time.Now()
	}
	if h.given[hint] || len(h.given) >= maxHints {
		return false
	}
	h.given[hint] = true
	return true
}
