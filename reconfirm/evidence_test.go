package reconfirm_test

import (
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A busyLink sends only as many queries as its budget has.
type busyLink struct {
	*mdns.Link
	budget atomic.Int32
	lossy  bool
}

func (l *busyLink) Lossy() bool { return l.lossy }

func (l *busyLink) Ask(q wire.Question) {
	if l.budget.Add(-1) >= 0 {
		l.Link.Ask(q)
	}
}

func TestRemovalTakesQueriesThatWentOut(t *testing.T) {
	doubt := func(v *reconfirm.Verifier) { _ = v.Doubt(printer[srv]) }
	check := func(v *reconfirm.Verifier) { v.Check(printer[srv].Question()) }
	for name, test := range map[string]struct {
		begin  func(*reconfirm.Verifier)
		lossy  bool
		needed int32
	}{
		"a doubt":                 {doubt, false, 7},
		"a doubt on a lossy link": {doubt, true, 14},
		"a check":                 {check, false, 12},
	} {
		t.Run(name, func(t *testing.T) {
			for _, sent := range []int32{0, test.needed - 1, test.needed} {
				simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
					link := &busyLink{Link: b.link, lossy: test.lossy}
					link.budget.Store(sent)
					verifier := reconfirm.New(link, reconfirm.Options{})
					defer verifier.Close()
					b.device.Unplug()
					time.Sleep(time.Second)
					test.begin(verifier)
					if stays := slices.Contains(b.cachedAfter(time.Minute), srv); stays != (sent < test.needed) {
						t.Errorf("after %d queries, the record stays: %v", sent, stays)
					}
				})
			}
		})
	}
}

func TestTheFirstDoubtOnALossyLinkSurvivesEightLostQueries(t *testing.T) {
	simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
		b.network.SetLoss(1, 1)
		b.doubt(t, srv)
		for lost := 0; lost < 8; lost += len(b.network.Queries()) {
			if got := b.cachedAfter(100 * time.Millisecond); len(got) != len(printer) {
				t.Fatalf("after %d queries only %v remain", lost, got)
			}
		}
		b.network.SetLoss(0, 1)
		b.cachedAfter(time.Minute)
		if stats := b.verifier.Stats(); stats.Confirmed != 1 || stats.Removed != 0 {
			t.Errorf("%+v", stats)
		}
	})
}

func TestADoubtTakesItsWaitAndFewQueries(t *testing.T) {
	for wait, want := range map[time.Duration]time.Duration{
		time.Second: 2 * time.Second, 3 * time.Second: 3 * time.Second, 5200 * time.Millisecond: 5200 * time.Millisecond,
		10 * time.Second: 10 * time.Second, time.Minute: time.Minute,
	} {
		simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
			b.verifier.Configure(reconfirm.Options{Wait: wait})
			b.device.Unplug()
			b.doubt(t, srv)
			before, after := b.cachedAfter(want-time.Millisecond), b.cachedAfter(time.Millisecond)
			if !slices.Contains(before, srv) || slices.Contains(after, srv) {
				t.Errorf("with a wait of %v, %v remain just before %v, and then %v", wait, before, want, after)
			}
			isOther := func(s simnet.Sent) bool { return s.Msg.Question[0].Qtype != dns.TypeSRV }
			if asked := len(slices.DeleteFunc(b.network.Queries(), isOther)); asked > 12 {
				t.Errorf("%d queries in %v", asked, wait)
			}
		})
	}
}

func TestAServiceThatHasMovedKeepsItsListing(t *testing.T) {
	simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
		former := simnet.Record("P._ipp._tcp.local. 120 SRV 0 0 632 host.local.")
		b.device.Announce(former, printer[srv])
		b.device.Unplug() // so that nothing removed by mistake comes back
		time.Sleep(2 * time.Second)
		if err := b.verifier.Doubt(former); err != nil {
			t.Fatal(err)
		}
		if got := b.cachedAfter(6 * time.Second); len(got) != len(printer) || b.verifier.Stats().Removed != 1 {
			t.Errorf("%v remain; %+v", got, b.verifier.Stats())
		}
	})
}

func TestAnAddressThatHasAnsweredKeepsTheService(t *testing.T) {
	simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
		b.device.Set(printer[:v6]...)
		b.doubt(t, v6)
		time.Sleep(2 * time.Second)
		b.device.Unplug() // so that nothing removed by mistake comes back
		if got := b.cachedAfter(4 * time.Second); !slices.Equal(got, []int{ptr, srv, txt, types, v4}) {
			t.Errorf("%v remain", got)
		}
	})
}
