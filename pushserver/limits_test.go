package pushserver_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/wire"
)

const overloaded = "b002" + counts + "0002 0004 0000ea60"

func TestOnlyAllowedClientsConnect(t *testing.T) {
	simulate(t, func(r *rig) {
		simnet.Peer{TB: r, Conn: r.open(r.secure, "203.0.113.1")}.ExpectReset(time.Millisecond)
		stays, leaves := r.subscribed(), r.dialFrom("10.6.6.6")
		leaves.Send(keepalive)
		leaves.Expect(kept)
		r.configure(func(o *pushserver.Options) { o.Deny = prefixes("10.6.0.0/16") })
		leaves.Expect("0000 3005" + counts + "0002 0004 000493e0")
		r.toggle(address)
		stays.Expect(added)
	})
}

func TestSessionLimits(t *testing.T) {
	simulate(t, func(r *rig) {
		r.configure(func(o *pushserver.Options) { o.Limits = pushserver.Limits{Sessions: 3, SessionsPerAddress: 2} })
		first := r.subscribed()
		r.subscribed()
		for _, test := range []struct{ from, response string }{{"10.0.0.2", "0001" + overloaded}, {"10.0.0.3", accepted}, {"10.0.0.4", "0001" + overloaded}} {
			p := r.dialFrom(test.from)
			p.Send(subscribe)
			p.Expect(test.response)
		}
		r.toggle(address)
		first.Expect(added)
		if r.server.Stats().OverLimit.Sessions != 2 {
			r.Errorf("%+v", r.server.Stats())
		}
	})
}

func TestSubscriptionAndReconfirmLimits(t *testing.T) {
	simulate(t, func(r *rig) {
		r.configure(func(o *pushserver.Options) {
			o.Limits = pushserver.Limits{Subscriptions: 1, TotalSubscriptions: 2, Reconfirms: 3}
		})
		p := r.subscribed()
		p.Send("0002 3000" + counts + "0040 0009" + name + "0010 0001")
		p.Expect("0002" + overloaded)
		r.subscribed()
		third := r.dial()
		third.Send(subscribe)
		third.Expect("0001" + overloaded)
		for range 10 {
			p.Send("0000 3000" + counts + "0043 000d" + name + "0001 0001 0a000001")
		}
		synctest.Wait()
		if len(r.doubted) != 3 || r.server.Stats().OverLimit != (pushserver.LimitCounts{Subscriptions: 2, Reconfirms: 7}) {
			r.Errorf("%d doubts, %+v", len(r.doubted), r.server.Stats())
		}
	})
}

func TestStalledHandshakesCannotKeepOthersOut(t *testing.T) {
	simulate(t, func(r *rig) {
		r.configure(func(o *pushserver.Options) { o.Limits.Handshakes = 4 })
		for range 4 {
			r.open(r.secure, "10.6.6.6")
		}
		began := time.Now()
		r.subscribed()
		if time.Since(began) > second || r.server.Stats().OverLimit.Handshakes != 1 {
			r.Errorf("after %v: %+v", time.Since(began), r.server.Stats())
		}
	})
}

func TestOneAddressCannotTakeAllWaitingQueries(t *testing.T) {
	simulate(t, func(r *rig) {
		r.configure(func(o *pushserver.Options) { o.Limits.Queries = 4 })
		const slow = "0000 0001 0000 0000 0000 04'slow' 01'z' 00 0001 0001"
		p := r.dial()
		p.Send("0001" + slow)
		p.Send("0002" + slow)
		p.Expect("0002 8002" + slow[4:])
		if got := exchange(r.dialFrom("10.0.0.3"), new(dns.Msg).SetQuestion("slow.z.", dns.TypeA)); got.Rcode != dns.RcodeSuccess {
			r.Errorf("got %v", got)
		}
	})
}

func numbered(i int) wire.Record {
	return simnet.Record(fmt.Sprintf("a.z. 120 A 10.%d.%d.%d", i>>16, i>>8&255, i&255))
}

// replay reads until there is silence, and returns the set and the changes.
func replay(p simnet.Peer) (set map[string]bool, changes int) {
	set = map[string]bool{}
	for {
		msg, err := p.Next(time.Millisecond)
		if err != nil {
			return set, changes
		}
		m, _ := dso.Parse(msg)
		if m.Response {
			continue
		}
		notifications, _ := m.Notifications()
		for _, n := range notifications {
			changes++
			if set[n.Data] == (n.Action == dso.Add) {
				p.TB.Fatalf("%+v does not fit", n)
			}
			set[n.Data] = true
			if n.Action == dso.Remove {
				delete(set, n.Data)
			}
		}
	}
}

func TestASubscriberThatFallsBehindGetsTheNetChange(t *testing.T) {
	simulate(t, func(r *rig) {
		slow, prompt := r.subscribed(), r.subscribed()
		const toggles = 5001
		for i := range toggles {
			r.toggle(address)
			prompt.Expect([]string{added, removed}[i%2])
		}
		r.toggle(numbered(7))
		if set, changes := replay(slow); len(set) != 2 || changes > toggles/2 {
			r.Errorf("%d records after %d changes", len(set), changes)
		}
	})
}

func TestASubscriberThatStopsReadingIsDropped(t *testing.T) {
	for title, test := range map[string]struct {
		backlog int
		wait    time.Duration
	}{"by size": {10_000, 0}, "by time": {1 << 20, 30 * second}} {
		t.Run(title, func(t *testing.T) {
			simulate(t, func(r *rig) {
				r.configure(func(o *pushserver.Options) { o.Limits.Backlog = test.backlog })
				r.subscribed()
				for i := range 2000 {
					r.toggle(numbered(i))
					synctest.Wait()
				}
				time.Sleep(test.wait)
				synctest.Wait()
				if r.server.Stats().Sessions != 0 || r.server.Stats().OverLimit.Backlog != 1 {
					r.Errorf("%+v", r.server.Stats())
				}
			})
		})
	}
}

func TestConnectionCloseFlag(t *testing.T) {
	closing := func(p simnet.Peer) bool {
		response := exchange(p, new(dns.Msg).SetQuestion("a.z.", dns.TypeA).SetEdns0(1232, false))
		return response.Rcode == dns.RcodeSuccess && response.IsEdns0().Hdr.Ttl == 0x2000
	}
	simulate(t, func(r *rig) {
		r.configure(func(o *pushserver.Options) { o.Limits.Sessions = 1 })
		admitted := r.dialClear()
		if closing(admitted) || closing(r.dialClear()) {
			r.Error("set though the option is off")
		}
		r.configure(func(o *pushserver.Options) { o.ConnectionClose = true })
		if shed := r.dialClear(); closing(admitted) || !closing(shed) || !closing(shed) {
			r.Error("it should be set while shedding, for a client that is still served")
		}
		go r.server.Shutdown(context.Background())
		synctest.Wait()
		for range 2 {
			if !closing(admitted) {
				r.Error("it should be set while draining, for a client that is still served")
			}
		}
	})
}

func TestAClientThatIgnoresConnectionCloseIsServedUntilIdle(t *testing.T) {
	simulate(t, func(r *rig) {
		r.configure(func(o *pushserver.Options) { o.ConnectionClose, o.Limits.Sessions = true, 1 })
		r.subscribed()
		shed := r.dialClear()
		for range 5 {
			shed.ExpectSilence(4500 * time.Millisecond)
			if response := exchange(shed, new(dns.Msg).SetQuestion("slow.z.", dns.TypeA)); response.Rcode != dns.RcodeSuccess {
				r.Error(response)
			}
		}
		began := time.Now()
		if _, err := shed.Next(time.Hour); !errors.Is(err, io.EOF) || time.Since(began) != 5*second {
			r.Errorf("%v after %v", err, time.Since(began))
		}
	})
}

// A lateClose lets the reader see the end before Close returns.
type lateClose struct{ *simnet.Conn }

func (c lateClose) Close() error {
	defer time.Sleep(time.Millisecond)
	return c.Conn.Close()
}

type lateListener struct{ *simnet.Listener }

func (l lateListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return lateClose{conn.(*simnet.Conn)}, nil
}

func TestAnAbortIsNotTakenForAClose(t *testing.T) {
	simulate(t, func(r *rig) {
		listener := simnet.Listen()
		go r.server.ServeTCP(lateListener{listener})
		p := simnet.Peer{TB: r, Conn: r.open(listener, "10.0.0.2")}
		_, _ = p.Write(simnet.Hex("00ff 00"))
		p.ExpectReset(time.Minute)
		time.Sleep(second)
		if r.server.Stats().Aborted != 1 {
			r.Errorf("%+v", r.server.Stats())
		}
	})
}

// large returns about 200 bytes of TXT for each of count records.
func large(owner string, count int) (records []wire.Record) {
	for i := range count {
		records = append(records, wire.NewTXT(wire.MustName(owner), 120, fmt.Sprintf("%0200d", i)))
	}
	return records
}

const subscribeTXT = "0003 3000" + counts + "0040 0009 01'b' 01'z' 00 0010 0001"

func TestAKeepaliveOverTheLimitSucceedsAndIsDismissed(t *testing.T) {
	simulate(t, func(r *rig) {
		r.configure(func(o *pushserver.Options) { o.Limits.Sessions = 1 })
		r.subscribed()
		p := r.dial()
		p.Send(keepalive)
		p.Expect(kept)
		p.Expect("0000 3" + overloaded[1:])
	})
}

func TestAClientDeniedByAReloadCannotSubscribe(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.dial()
		p.Send(plainDNS)
		p.Receive()
		r.configure(func(o *pushserver.Options) { o.ConnectionClose, o.Allow = true, nil })
		p.Send(subscribe)
		p.Expect("0001 b005" + counts + "0002 0004 000493e0")
	})
}

func TestAClosingSessionCountsUntilItsSocketIsGone(t *testing.T) {
	simulate(t, func(r *rig) {
		r.records = large("b.z", 200)
		p := r.dial()
		p.Send(subscribeTXT)
		_ = p.Conn.(*tls.Conn).CloseWrite()
		for _, want := range []int{1, 0} {
			synctest.Wait()
			if r.server.Stats().Sessions != want {
				r.Errorf("%+v", r.server.Stats())
			}
			time.Sleep(5 * second)
		}
	})
}

func TestASlowButSteadyReaderIsKept(t *testing.T) {
	simulate(t, func(r *rig) {
		r.records = large("b.z", 2000)
		p := r.dial()
		p.Send(keepalive)
		p.Send(subscribeTXT)
		for range 50 {
			p.Receive()
			time.Sleep(second)
		}
		if r.server.Stats().Aborted > 0 {
			r.Error("aborted")
		}
	})
}

func TestOverlapLosesNoRemoveForAClientThatIsBehind(t *testing.T) {
	simulate(t, func(r *rig) {
		r.records = large("b.z", 200)
		p := r.subscribed()
		p.Send(subscribeTXT)
		synctest.Wait()
		r.toggle(address)
		p.Send("0002 3000" + counts + "0040 0009" + name + "00ff 0001")
		p.Send("0000 3000" + counts + "0042 0002 0002")
		synctest.Wait()
		r.toggle(address)
		if set, _ := replay(p); set[address.Data] || len(set) != 200 {
			r.Errorf("the client has %d records", len(set))
		}
	})
}
