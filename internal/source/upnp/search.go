package upnp

import (
	"time"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/reconfirm"
)

const (
	// answerTime is a search's MX and a little more.
	answerTime = 1250 * time.Millisecond
	// searchBurst is how many searches go out in [reconfirm.MinGap].
	searchBurst = 5
	// A sweep follows the last no sooner than this: for a client that has answers, and
	// for one that has none or for a new device.
	demandGap, newcomerGap = 30 * time.Second, 5 * time.Second
)

// A sweep is the searches that find every device. Some answer only to their own type.
var sweep = []string{ssdp.All, "roku:ecp", "urn:dial-multiscreen-org:service:dial:1", "urn:schemas-upnp-org:device:ZonePlayer:1"}

type searches struct {
	queue    fair.Queue[string]
	isQueued map[string]bool
	pace     *time.Timer // nil while none has been sent lately
	swept    time.Time
}

// sweepRepeatedly allows for loss, and for a switch port that has only just come up.
func (s *Source) sweepRepeatedly() {
	s.sweepUnlessWithin(0)
	for _, delay := range []time.Duration{time.Second, 4 * time.Second} {
		s.after(delay, func() { s.sweepUnlessWithin(0) })
	}
}

func (s *Source) sweepUnlessWithin(gap time.Duration) {
	if time.Since(s.searches.swept) < gap {
		return
	}
	s.searches.swept = time.Now()
	for _, target := range sweep {
		s.search(fair.Party{}, target)
	}
}

// search queues one, unless the same is waiting.
func (s *Source) search(reason fair.Party, target string) {
	q := &s.searches
	if q.isQueued[target] {
		return
	}
	if q.pace == nil {
		q.pace, q.isQueued = s.after(0, s.sendSearches), map[string]bool{}
	}
	q.isQueued[target] = true
	q.queue.Push(reason, target)
}

func (s *Source) sendSearches() {
	q := &s.searches
	if q.queue.Len() == 0 || len(s.subnets) == 0 {
		*q = searches{swept: q.swept}
		return
	}
	for range min(searchBurst, q.queue.Len()) {
		target := q.queue.Pop()
		delete(q.isQueued, target)
		err := s.link.Search(ssdp.NewSearch(target))
		if err == nil {
			s.stats.Searches++
		}
		for _, d := range s.devices {
			d.noteSearch(target, err)
		}
	}
	q.pace.Reset(reconfirm.MinGap)
}
