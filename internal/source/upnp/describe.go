package upnp

import (
	"cmp"
	"context"
	"time"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/ssdp"
)

const (
	maxFetches   = 4
	fetchTimeout = 3 * time.Second
	// A new device is tried firstTries times, retryGap apart. After that it is tried
	// when it is heard, if its description is missing or outdated.
	firstTries           = 3
	retryGap, refetchGap = time.Second, time.Minute
)

// knowledge is how much a device's description has told.
type knowledge uint8

const (
	awaited knowledge = iota
	unavailable
	described
)

type describing struct {
	knowledge  knowledge
	name       string
	isOutdated bool
	failures   int
	ticket     *fair.Ticket[*device] // nil unless a fetch is waiting or running
	fetched    time.Time
}

func (d *device) refetchIfDue() {
	isWanted := d.knowledge == unavailable || d.knowledge == described && d.isOutdated
	if isWanted && d.ticket == nil && time.Since(d.fetched) >= refetchGap {
		d.queueFetch()
	}
}

func (d *device) queueFetch() {
	if !d.isGone() {
		d.ticket = d.source.fetches.Push(d.party(), d)
		d.source.beginFetches()
	}
}

func (s *Source) beginFetches() {
	for s.fetching < maxFetches && s.fetches.Len() > 0 {
		s.fetching++
		go s.fetches.Pop().fetch()
	}
}

func (d *device) fetch() {
	s := d.source
	ctx, cancel := context.WithTimeout(d.present, fetchTimeout)
	defer cancel()
	document, err := s.link.Fetch(ctx, d.location)
	said := parseDescription(document)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.fetching--
	d.ticket, d.fetched, d.name = nil, time.Now(), cmp.Or(said.name, d.name)
	switch {
	case said.isGateway:
		s.suppress(d.at)
	case d.isGone():
	case err == nil && said.hasDevice:
		d.knowledge, d.isOutdated = described, false
	default:
		d.noteFailedFetch()
	}
	d.reviewSoon()
	s.beginFetches()
}

// noteFailedFetch leaves only its adverts to say whether a new device is a gateway.
func (d *device) noteFailedFetch() {
	s := d.source
	s.stats.FailedFetches++
	if d.knowledge != awaited {
		return
	}
	s.search(d.party(), ssdp.All)
	d.failures++
	if d.failures < firstTries {
		s.after(retryGap, d.queueFetch)
		return
	}
	d.knowledge, d.showAt = unavailable, time.Now().Add(2*answerTime)
}
