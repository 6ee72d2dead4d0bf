package inventory

import (
	"time"

	"github.com/sdproxy/sdproxy/wire"
)

const (
	// announcing is the time between a device's first two announcements (RFC 6762 §8.3).
	announcing = time.Second
	// answering is how long a device may take over a query with many known answers (§6.3).
	answering = 500 * time.Millisecond
	// reanswering is the time for the second query, which only makes up for a lost packet (§6).
	reanswering = 150 * time.Millisecond
	// straggling is how long a round goes on for what turns up during it.
	straggling = 3 * time.Second
	// patience is how long a record is awaited that a device may not have.
	patience = 10 * time.Second

	busyPause, idlePause = 100 * time.Millisecond, 5 * time.Second
)

// A hearing gives new devices the chance to say all their names. Any list may have
// one, so in a round every list is asked for, twice.
type hearing struct {
	source Source
	isBusy bool
	round  *round // nil between two
	// covered is when the last round that has ended began.
	covered time.Time
}

type round struct {
	began, ends time.Time
	asks        map[wire.Name]int
}

func (h *hearing) pause() time.Duration {
	if h.isBusy {
		return busyPause
	}
	return idlePause
}

// wakesFor reports whether the hearing was idle and now has a host to hear.
func (h *hearing) wakesFor(a *assembly) bool {
	wakes := !h.isBusy && len(a.unheard) > 0
	h.isBusy = h.isBusy || wakes
	return wakes
}

func (h *hearing) advance(a *assembly, lists []wire.Name) {
	now := time.Now()
	if h.round != nil && h.round.ask(h.source, lists) && !a.awaitsSRV(h.round.ends) {
		h.covered, h.round = h.round.began, nil
	}
	for host := range a.unheard {
		switch {
		case host.arrived.After(h.covered):
			if h.round == nil {
				h.round = &round{began: now, asks: map[wire.Name]int{}}
				h.round.ask(h.source, lists)
			}
		case now.Sub(host.arrived) >= patience, now.Sub(host.arrived) >= announcing && host.isWhole(a.zone):
			host.isHeardOut, a.changed[host] = true, struct{}{}
			delete(a.unheard, host)
		}
	}
	h.isBusy = len(a.unheard) > 0
	if !h.isBusy {
		h.round = nil
	}
}

// ask reports whether all lists have been asked for, and have had time to answer.
func (r *round) ask(source Source, lists []wire.Name) (isOver bool) {
	now := time.Now()
	for _, list := range lists {
		if _, isIn := r.asks[list]; !isIn && now.Sub(r.began) < straggling {
			r.asks[list] = 0
		}
	}
	for list, asks := range r.asks {
		wait := answering
		if asks == 2 {
			wait = reanswering
		}
		switch {
		case source.IsAsking(list):
			r.lastUntil(now.Add(wait))
		case asks == 0:
			r.asks[list] = 1
			r.lastUntil(now.Add(answering))
			r.lastUntil(source.Ask(list).Add(answering))
		case asks == 1:
			r.asks[list] = 2
			r.lastUntil(source.Ask(list).Add(reanswering))
		}
	}
	return !now.Before(r.ends)
}

func (r *round) lastUntil(t time.Time) {
	if t.After(r.ends) {
		r.ends = t
	}
}

// awaitsSRV reports whether a service that was listed by some time may yet name its host.
func (a *assembly) awaitsSRV(by time.Time) bool {
	for _, s := range a.hostless {
		if !s.since.After(by) && time.Since(s.since) < straggling {
			return true
		}
	}
	return false
}

// isWhole reports whether h has given all the records that have a name or an address.
func (h *host) isWhole(zone *Zone) bool {
	for _, s := range h.services {
		if s.TXT.Type == 0 {
			return false
		}
	}
	addrs := addrsOf(h.addresses())
	isAddressed := len(addrs) > 0 && (!zone.DeniesIPv4 || addrs[0].Is4()) // DHCP is slower than SLAAC
	return isAddressed || !h.subject.Name.Within(zone.HostDomain)
}
