package reconfirm_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// Indexes into printer.
const (
	ptr = iota
	srv
	txt
	types
	v4
	v6
)

var printer = simnet.Printer("P", "host", "10.0.0.9", "fd00::9")

func ExampleVerifier_Doubt() {
	verifier := reconfirm.New(mdns.NewLink(mdns.Limits{}), reconfirm.Options{Wait: 5 * time.Second})
	defer verifier.Close()
	// A record that the link does not hold costs no query.
	fmt.Println(verifier.Doubt(wire.NewTXT(wire.MustName("unknown.local"), 0)), verifier.Stats().Started)
	// Output: <nil> 0
}

type bench struct {
	network  *simnet.Network
	link     *mdns.Link
	device   *simnet.Device
	verifier *reconfirm.Verifier
}

func simulate(t *testing.T, quirks simnet.Quirks, test func(*testing.T, bench)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		b := bench{network: simnet.NewNetwork(t)}
		b.link, b.device = b.network.Link(mdns.Limits{}), b.network.Device(quirks, printer...)
		b.verifier = reconfirm.New(b.link, reconfirm.Options{})
		defer b.verifier.Close()
		b.device.Announce()
		time.Sleep(10 * time.Second)
		test(t, b)
	})
}

func (b bench) doubt(t *testing.T, record int) {
	t.Helper()
	if err := b.verifier.Doubt(printer[record]); err != nil {
		t.Fatal(err)
	}
}

// cachedAfter returns the indexes of the records that the link still has.
func (b bench) cachedAfter(d time.Duration) (indexes []int) {
	time.Sleep(d)
	synctest.Wait()
	for i, r := range printer {
		if slices.Contains(b.link.Lookup(r.Question()), r) {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

func TestALiveDeviceStays(t *testing.T) {
	for _, quirks := range []simnet.Quirks{{}, {NoAddressAnswers: true}, {Picky: true}} {
		for record := range printer {
			simulate(t, quirks, func(t *testing.T, b bench) {
				b.doubt(t, record)
				for range 100 {
					if got := b.cachedAfter(100 * time.Millisecond); len(got) != len(printer) {
						t.Fatalf("%+v, doubting %v: only %v remain", quirks, printer[record], got)
					}
				}
				if queries := b.network.Queries(); len(queries) == 0 || len(queries[0].Msg.Answer) > 0 {
					t.Errorf("%v was not asked for afresh", printer[record])
				}
			})
		}
	}
}

func TestADeadRecordTakesItsDependants(t *testing.T) {
	for record, remaining := range map[int][]int{
		ptr: {srv, txt, types, v4, v6},
		txt: {ptr, srv, types, v4, v6},
		srv: {types, v4, v6},
		v4:  {types},
	} {
		simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
			b.device.Unplug()
			b.doubt(t, record)
			if got := b.cachedAfter(4999 * time.Millisecond); len(got) != len(printer) {
				t.Errorf("only %v remain before the deadline", got)
			}
			if got := b.cachedAfter(time.Millisecond); !slices.Equal(got, remaining) {
				t.Errorf("doubting %v left %v, want %v", printer[record], got, remaining)
			}
		})
	}
}

func TestOneLostAddressLeavesTheService(t *testing.T) {
	simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
		b.device.Set(printer[:v6]...)
		b.doubt(t, v6)
		if got := b.cachedAfter(6 * time.Second); !slices.Equal(got, []int{ptr, srv, txt, types, v4}) {
			t.Errorf("%v remain", got)
		}
	})
}

func TestManyDoubtsCostOneVerification(t *testing.T) {
	simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
		b.device.Unplug()
		for range 1000 {
			b.doubt(t, ptr)
			time.Sleep(4 * time.Millisecond)
		}
		b.cachedAfter(time.Minute)
		var at []float64
		for _, q := range b.network.Queries() {
			at = append(at, q.At.Round(100*time.Millisecond).Seconds()-10)
		}
		if !slices.Equal(at, []float64{0, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5}) {
			t.Errorf("asked at %v s", at)
		}
	})
}

func TestAMistakeHeals(t *testing.T) {
	simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
		b.device.Set()
		b.doubt(t, srv)
		time.Sleep(4800 * time.Millisecond)
		b.device.Set(printer...)
		if got := b.cachedAfter(2 * time.Second); len(got) != len(printer) || b.verifier.Stats().Removed != 1 {
			t.Errorf("%v remain; %+v", got, b.verifier.Stats())
		}
	})
}

func TestADoubtRightAfterAnAnswerIsNotLost(t *testing.T) {
	simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
		b.doubt(t, srv)
		time.Sleep(300 * time.Millisecond)
		b.device.Unplug()
		b.doubt(t, srv)
		if got := b.cachedAfter(6 * time.Second); slices.Contains(got, srv) {
			t.Errorf("%v remain", got)
		}
	})
}

func TestACheckSparesQuirkyDevices(t *testing.T) {
	for _, quirks := range []simnet.Quirks{{}, {OnlyPTRAnswers: true}, {Picky: true}, {NoAdditionals: true}} {
		simulate(t, quirks, func(t *testing.T, b bench) {
			time.Sleep(time.Second)
			b.verifier.Check(printer[srv].Question())
			got, stats := b.cachedAfter(20*time.Second), b.verifier.Stats()
			if len(got) != len(printer) || stats.Checked != 1 || stats.CheckedDead != 0 {
				t.Errorf("%+v: %v remain; %+v", quirks, got, stats)
			}
		})
	}
}

func TestLimit(t *testing.T) {
	simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
		b.verifier.Configure(reconfirm.Options{Limit: 1})
		b.doubt(t, srv)
		if err := b.verifier.Doubt(printer[txt]); !errors.Is(err, reconfirm.ErrBusy) {
			t.Errorf("got %v", err)
		}
	})
}

func TestOneAskersDoubtsLeaveRoomForAnothers(t *testing.T) {
	simulate(t, simnet.Quirks{}, func(t *testing.T, b bench) {
		var junk []wire.Record
		for i := range 300 {
			junk = append(junk, simnet.Record(fmt.Sprintf("h%d.local. 120 A 10.0.0.1", i)))
		}
		b.device.Announce(junk...)
		time.Sleep(time.Second)
		for i, r := range junk {
			_ = b.verifier.DoubtFor(r, netip.MustParseAddr(fmt.Sprintf("fd00::%d%%guest", i)))
		}
		if err := b.verifier.DoubtFor(printer[srv], netip.MustParseAddr("fd00::1%lan")); err != nil || b.verifier.Stats().Refused == 0 {
			t.Errorf("%v; %+v", err, b.verifier.Stats())
		}
	})
}
