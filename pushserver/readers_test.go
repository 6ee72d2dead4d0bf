package pushserver

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// oneAnswer has the same prepared answer to everything.
type oneAnswer struct {
	Backend
	answer *lookup.Answer
}

func (b oneAnswer) Prepared([]byte, uint16, lookup.Client) *lookup.Answer { return b.answer }

func TestThePublicRateHoldsAcrossReaders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const rate = 1000
		limiter := newPublicLimiter()
		for _, step := range []struct {
			pause time.Duration
			want  int32
		}{{500 * time.Millisecond, rate}, {999 * time.Millisecond, 0}, {time.Millisecond, rate}, {30 * 24 * time.Hour, rate}} {
			time.Sleep(step.pause)
			var allowed atomic.Int32
			var readers sync.WaitGroup
			for host := range byte(8) {
				readers.Go(func() {
					for range rate {
						if limiter.allow(netip.AddrFrom4([4]byte{203, 0, 113, host}), rate) {
							allowed.Add(1)
						}
					}
				})
			}
			readers.Wait()
			if got := allowed.Load(); got != step.want {
				t.Errorf("%v later: %d allowed, want %d", step.pause, got, step.want)
			}
		}
	})
}

// BenchmarkCachedDatagram is all that a reader does between its system calls,
// apart from the backend's lookup. Run it with -cpu and -mutexprofile.
func BenchmarkCachedDatagram(b *testing.B) {
	record := wire.NewAddress(wire.MustName("a.z"), 10, netip.MustParseAddr("10.0.0.9"))
	query, err := new(dns.Msg).SetQuestion("a.z.", dns.TypeA).Pack()
	if err != nil {
		b.Fatal(err)
	}
	lan := netip.MustParsePrefix("10.0.0.1/16")
	s := New(oneAnswer{answer: lookup.NewAnswer(record.Name, []wire.Record{record}, nil, nil)}, Options{
		Allow:      []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")},
		Interfaces: []lookup.Interface{{Name: "lan", Index: 2, Addrs: []netip.Prefix{lan}}},
		Limits:     Limits{PublicRate: 1 << 30},
	})
	for title, firstOctet := range map[string]byte{"private": 10, "public": 203} {
		b.Run(title, func(b *testing.B) {
			var networks atomic.Int32
			b.ReportAllocs()
			b.RunParallel(func(pb *testing.PB) {
				from := netip.AddrFrom4([4]byte{firstOctet, 0, byte(networks.Add(1)), 2})
				d := datagram{query: query, response: make([]byte, maxUDPLen), from: netip.AddrPortFrom(from, 1024), to: lan.Addr(), index: 2}
				for pb.Next() {
					if !s.answerDatagram(s.options.Load(), nil, &d) {
						b.Error("the query was turned away")
						return
					}
				}
			})
		})
	}
}
