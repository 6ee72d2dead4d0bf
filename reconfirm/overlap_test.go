package reconfirm_test

import (
	"slices"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A lateLink has an answer arrive just after the first look at a doubt from a given time.
type lateLink struct {
	*mdns.Link
	at    time.Time
	heard bool
}

func (l *lateLink) Doubt(r wire.Record) bool {
	l.heard = false
	return l.Link.Doubt(r)
}

func (l *lateLink) Doubted(r wire.Record) (queries int, doubted bool) {
	if l.heard {
		return 0, false
	}
	l.heard = time.Now().Equal(l.at)
	return l.Link.Doubted(r)
}

func TestAnAnswerAtTheDeadlineEndsTheVerification(t *testing.T) {
	simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
		verifier := reconfirm.New(&lateLink{Link: b.link, at: time.Now().Add(5 * time.Second)}, reconfirm.Options{})
		defer verifier.Close()
		b.device.Unplug()
		for _, stays := range []bool{true, false} {
			if err := verifier.Doubt(printer[srv]); err != nil {
				t.Fatal(err)
			}
			if got := b.cachedAfter(6 * time.Second); slices.Contains(got, srv) != stays {
				t.Errorf("%v remain; %+v", got, verifier.Stats())
			}
		}
	})
}

func TestADoubtDoesNotDelayACheck(t *testing.T) {
	simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
		b.device.Unplug()
		time.Sleep(time.Second)
		b.verifier.Check(printer[srv].Question())
		time.Sleep(8 * time.Second)
		b.doubt(t, srv)
		if got := b.cachedAfter(2 * time.Second); slices.Contains(got, srv) {
			t.Errorf("%v remain", got)
		}
	})
}

func TestAServiceHeardWhileItWaitsIsNotChecked(t *testing.T) {
	simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
		other := simnet.Printer("Q", "other", "10.0.0.10")
		b.network.Device(simnet.Quirks{}, other...).Announce()
		time.Sleep(11 * time.Second)
		b.verifier.Check(other[srv].Question())
		time.Sleep(100 * time.Millisecond)
		b.verifier.Check(printer[srv].Question()) // which waits for the next round
		b.device.Announce()
		b.cachedAfter(time.Second)
		if stats := b.verifier.Stats(); stats.Checked != 1 {
			t.Errorf("%+v", stats)
		}
	})
}
