package upnp

import (
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/ssdp"
)

const (
	// Announcements are slower than replies, as Wi-Fi sends multicast at its lowest rate.
	noticeGap   = 10 * time.Millisecond
	noticeBurst = 20
	maxByebyes  = 4096
	// These are the least times between two alives of an advert, whatever its device says.
	changeGap = time.Second
	repeatGap = 2 * time.Second
)

// announceChanges compares the devices with the former ones. A client drops the
// whole device for any byebye, so one that only loses an advert gets none.
func (p *Publisher) announceChanges(former []*device) {
	present := map[string]*device{}
	for _, d := range p.devices {
		present[d.location] = d
	}
	kept, dropped := map[advertKey]*advert{}, map[string]bool{}
	for _, was := range former {
		d := present[was.location]
		remains := d != nil && d.sharesUUID(was)
		for _, a := range was.adverts {
			if remains {
				kept[keyOf(a.Advert)] = a
			} else if len(p.byebyes) < maxByebyes {
				p.byebyes, dropped[a.uuid()] = append(p.byebyes, a), true
			}
		}
	}
	for _, d := range p.devices {
		for _, a := range d.adverts {
			was := kept[keyOf(a.Advert)]
			if was != nil {
				a.announced, a.due = was.announced, was.due
			}
			if was == nil || dropped[a.uuid()] || !slices.Equal(a.Headers, was.Headers) {
				p.announceSoon(a)
			}
		}
	}
}

func (p *Publisher) announceSoon(adverts ...*advert) {
	for _, a := range adverts {
		if soon := later(time.Now(), a.announced.Add(changeGap)); a.due.IsZero() || soon.Before(a.due) {
			a.due = soon
		}
	}
	p.nextAlive = time.Time{}
}

// announce returns the time until it has more to send. Byebyes go first, as Kodi
// takes no new LOCATION before one.
func (p *Publisher) announce(now time.Time) time.Duration {
	for ; len(p.byebyes) > 0; p.byebyes = p.byebyes[1:] {
		if wait := p.noticePace.wait(now); wait > 0 {
			return wait
		}
		p.noticePace.spend(now)
		p.send(p.byebyes[0].Byebye(), p.byebyes[0].addr, ssdp.Group, &p.stats.Byebyes)
	}
	switch {
	case len(p.devices) == 0:
		return idle
	case !now.Before(p.nextAlive):
		p.nextAlive = now.Add(p.sendAlives(now))
	}
	return p.nextAlive.Sub(now)
}

// sendAlives takes the longest overdue first, so that no device can crowd out another.
func (p *Publisher) sendAlives(now time.Time) (wait time.Duration) {
	var due []*advert
	wait = idle
	for _, d := range p.devices {
		for _, a := range d.adverts {
			if a.due.After(now) {
				wait = min(wait, a.due.Sub(now))
			} else {
				due = append(due, a)
			}
		}
	}
	slices.SortStableFunc(due, func(a, b *advert) int { return a.due.Compare(b.due) })
	for _, a := range due {
		if wait := p.noticePace.wait(now); wait > 0 {
			return wait
		}
		p.noticePace.spend(now)
		p.send(a.Alive(), a.addr, ssdp.Group, &p.stats.Alives)
		// Within half of its max-age, so that a client may miss one.
		age, _ := a.MaxAge()
		interval := max(repeatGap, age/100*48)
		a.announced, a.due, wait = now, now.Add(interval), min(wait, interval)
	}
	return wait
}
