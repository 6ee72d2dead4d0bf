package upnp

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/reconfirm"
)

const (
	// A Sonos speaker has about 25 adverts of 600 bytes, each of both kinds.
	maxAdverts, maxAdvertBytes = 64, 48 << 10
	// reviewGap gathers a burst of adverts into one change.
	reviewGap = 250 * time.Millisecond
)

// A device is what was heard of one LOCATION.
type device struct {
	source     *Source
	location   string
	at         netip.AddrPort
	present    context.Context // ends when it is removed
	end        context.CancelFunc
	adverts    []*advert
	roundBegan time.Time // see noteAnnouncement

	// showAt is when the answers that could show it to be a gateway have come.
	showAt time.Time
	// rivals had one of its USNs at another LOCATION, and are in doubt for that.
	rivals      []*device
	isReviewDue bool
	services    map[string]service // by type

	describing
	liveness
}

// deviceAt returns nil if the device is new and there is no room.
func (s *Source) deviceAt(location string, at netip.AddrPort) *device {
	if d := s.devices[location]; d != nil {
		return d
	}
	d := &device{source: s, location: location, at: at, showAt: time.Now().Add(answerTime)}
	if !s.room.Take(d.party(), deviceLimit) {
		return nil
	}
	d.present, d.end = context.WithCancel(context.Background())
	s.devices[location] = d
	d.queueFetch()
	s.sweepUnlessWithin(newcomerGap) // some of its adverts may have been lost
	return d
}

func (d *device) party() fair.Party { return fair.Party{Addr: d.at.Addr()} }

func (d *device) isShown() bool { return len(d.services) > 0 }

func (d *device) isGone() bool { return d.present.Err() != nil }

func (d *device) hasUUIDOf(usn string) bool {
	return slices.ContainsFunc(d.adverts, func(a *advert) bool { return strings.EqualFold(ssdp.UUIDIn(a.USN), ssdp.UUIDIn(usn)) })
}

// hear reports whether there was room for the advert.
func (d *device) hear(kind ssdp.Kind, heard ssdp.Advert) bool {
	d.noteLife(kind, heard)
	if kind == ssdp.Alive {
		d.noteAnnouncement()
	}
	a := d.advertFor(kind, heard)
	if a == nil {
		return false
	}
	headers, edition := a.Headers, a.edition()
	a.merge(kind, heard.Headers)
	if headers != nil && a.edition() != edition {
		d.isOutdated = true
	}
	d.refetchIfDue()
	if !slices.Equal(a.Headers, headers) {
		d.reviewSoon()
	}
	return true
}

// advertFor returns nil if heard does not fit.
func (d *device) advertFor(kind ssdp.Kind, heard ssdp.Advert) *advert {
	a, size := d.find(heard), sizeOf(heard.Headers)
	for _, held := range d.adverts {
		size += held.size()
	}
	if a != nil {
		size -= sizeOf(a.last[kind])
	}
	switch {
	case size > maxAdvertBytes, a == nil && len(d.adverts) == maxAdverts:
		return nil
	case a == nil:
		a = &advert{Advert: ssdp.Advert{Type: strings.Clone(heard.Type), USN: strings.Clone(heard.USN)}, last: map[ssdp.Kind]ssdp.Headers{}}
		d.adverts = append(d.adverts, a)
		d.doubtRivals(heard)
	}
	return a
}

func (d *device) find(wanted ssdp.Advert) *advert {
	for _, a := range d.adverts {
		if strings.EqualFold(a.Type, wanted.Type) && strings.EqualFold(ssdp.UUIDIn(a.USN), ssdp.UUIDIn(wanted.USN)) {
			return a
		}
	}
	return nil
}

// noteAnnouncement drops the adverts that the device has long left out of its announcements.
func (d *device) noteAnnouncement() {
	const patience = 3 // rounds of them, each at least a max-age long
	if time.Since(d.roundBegan) < d.maxAge {
		return
	}
	d.roundBegan = time.Now()
	d.adverts = slices.DeleteFunc(d.adverts, func(a *advert) bool {
		a.missedRounds++
		return a.last[ssdp.Alive] != nil && a.missedRounds > patience
	})
	d.reviewSoon()
}

// doubtRivals asks whether the device has moved. It may also have two LOCATIONs, or
// be posing as its neighbour, so the other goes only if that stays silent.
func (d *device) doubtRivals(heard ssdp.Advert) {
	for _, other := range d.source.devices {
		if other == d || d.isShown() || other.find(heard) == nil || slices.Contains(d.rivals, other) {
			continue
		}
		d.rivals = append(d.rivals, other)
		if other.at.Addr() == d.at.Addr() {
			other.doubt(reconfirm.HalfWithdrawn)
		} else {
			other.doubt(reconfirm.Reconfirmed)
		}
	}
}

func (d *device) reviewSoon() {
	if d.isReviewDue {
		return
	}
	d.isReviewDue = true
	d.source.after(reviewGap, func() {
		d.isReviewDue = false
		d.review()
		// Those at one address show together, as a share may deny them all by the name of one.
		for _, other := range d.source.devices {
			if other != d && other.at.Addr() == d.at.Addr() && !other.isShown() {
				other.review()
			}
		}
	})
}

func (d *device) review() {
	switch {
	case d.isGone():
	case !d.isShown() && d.mustWait():
		d.reviewSoon()
	case d.knowledge == described || slices.ContainsFunc(d.adverts, (*advert).saysWhatItIs):
		d.rivals = nil
		d.show(d.advertsBySet())
	}
}

// mustWait is also true until a former LOCATION has gone, since clients such as Kodi
// ignore the new one before that, and its name is not free.
func (d *device) mustWait() bool {
	d.rivals = slices.DeleteFunc(d.rivals, func(r *device) bool { return r.reason < reconfirm.Reconfirmed })
	if len(d.rivals) > 0 {
		return true
	}
	for _, other := range d.source.devices { // itself, or one that may reveal a gateway or a denied name
		if other.at.Addr() == d.at.Addr() && (other.knowledge == awaited || time.Now().Before(other.showAt)) {
			return true
		}
	}
	return false
}

func (d *device) remove() {
	s := d.source
	d.end()
	d.endDoubt()
	d.expiry.Stop()
	d.show(nil)
	d.rivals = nil
	s.fetches.Remove(d.ticket)
	s.room.Release(d.party())
	delete(s.devices, d.location)
}
