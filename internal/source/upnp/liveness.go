package upnp

import (
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/reconfirm"
)

// A device's max-age counts only within these.
const shortestAge, longestAge = 10 * time.Second, 24 * time.Hour

type liveness struct {
	heard  time.Time
	maxAge time.Duration
	expiry *time.Timer
	// answersTo is the most telling type of its responses. It is empty if there were
	// none, as when a firewall drops them: its silence then proves nothing.
	answersTo string

	verification *reconfirm.Verification // nil unless it is in doubt
	reason       reconfirm.Reason
	awaitedAsk   string      // the target of a search that is yet to be sent for it
	asked        []time.Time // when those of this verification were sent
}

func (d *device) noteLife(kind ssdp.Kind, a ssdp.Advert) {
	if kind == ssdp.Response && (d.answersTo == "" || ssdp.SetOf(d.answersTo) == "" && ssdp.SetOf(a.Type) != "") {
		d.answersTo = a.Type
	}
	age, _ := a.MaxAge()
	d.heard, d.maxAge = time.Now(), min(max(age, shortestAge), longestAge)
	d.endDoubt()
	d.awaitExpiry()
}

// lastStretch is the end of its max-age, in which a silent device is searched for.
func (d *device) lastStretch() time.Duration { return d.maxAge / 5 }

func (d *device) awaitExpiry() {
	delay := d.maxAge - d.lastStretch()
	if d.expiry != nil {
		d.expiry.Reset(delay)
		return
	}
	d.expiry = d.source.after(delay, func() {
		if !d.isGone() && time.Since(d.heard) >= d.maxAge-d.lastStretch() {
			d.doubt(reconfirm.Expired)
		}
	})
}

func (d *device) doubt(why reconfirm.Reason) {
	isClients := why == reconfirm.Resolved || why == reconfirm.Reconfirmed
	if d.reason >= why || isClients && d.answersTo == "" {
		return
	}
	rule := why.Rule()
	switch why {
	case reconfirm.Expired:
		rule.Wait = d.lastStretch()
	case reconfirm.Reconfirmed:
		rule = rule.Within(d.source.reconfirmWait)
	default:
	}
	d.verification.Stop()
	d.reason = why
	d.verification = reconfirm.Verify(&d.source.mu, d, rule)
}

func (d *device) endDoubt() {
	d.verification.Stop()
	d.verification, d.reason, d.awaitedAsk, d.asked = nil, reconfirm.Wanted, "", nil
}

// Ask implements [reconfirm.Subject]. A search for its type disturbs few devices, but
// now and then it is for all, which is the only one that some answer.
func (d *device) Ask() {
	if d.awaitedAsk != "" {
		return
	}
	d.awaitedAsk = d.answersTo
	if d.answersTo == "" || len(d.asked)%3 == 2 {
		d.awaitedAsk = ssdp.All
	}
	d.source.search(d.party(), d.awaitedAsk)
}

func (d *device) noteSearch(target string, err error) {
	if d.awaitedAsk != target {
		return
	}
	d.awaitedAsk = ""
	if err == nil {
		d.asked = append(d.asked, time.Now())
	}
}

// Evidence implements [reconfirm.Subject]. An answer ends the verification by itself.
func (d *device) Evidence() reconfirm.Evidence {
	isRecent := func(sent time.Time) bool { return time.Since(sent) < answerTime }
	return reconfirm.Evidence{Failed: len(slices.DeleteFunc(slices.Clone(d.asked), isRecent))}
}

// Conclude implements [reconfirm.Subject].
func (d *device) Conclude(isDead bool) {
	if isDead {
		d.remove()
		return
	}
	d.endDoubt()
	d.awaitExpiry()
}
