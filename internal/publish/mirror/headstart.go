package mirror

import (
	"net/netip"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/wire"
)

// Head starts that find nothing are limited, or made-up names would fill the link
// with probes. A name without one is probed for once it has been found.
const (
	headStartWindow    = 10 * time.Second
	headStartsPerAsker = 8
	headStartsPerLink  = 16
)

// A headStart is the probing for a host's name while its source is being asked.
// It is given to present, absent and hidden hosts alike, so it tells nothing of them.
type headStart struct {
	name  wire.Name
	asker netip.Addr
	began time.Time
}

func (m *Mirror) giveHeadStart(name wire.Name, asker netip.Addr) {
	m.headStarts = slices.DeleteFunc(m.headStarts, func(h headStart) bool {
		return time.Since(h.began) >= headStartWindow || m.owners[keyOf(h.name)] != nil
	})
	byAsker := 0
	for _, h := range m.headStarts {
		if h.asker == asker {
			byAsker++
		}
	}
	if byAsker < headStartsPerAsker && len(m.headStarts) < headStartsPerLink {
		m.headStarts = append(m.headStarts, headStart{name, asker, time.Now()})
		m.responder.Reserve(name, asker)
	}
}
