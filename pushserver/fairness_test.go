package pushserver_test

import (
	"crypto/tls"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/wire"
)

// A crowder is a host that takes all it can, and another client to be served.
type crowder struct {
	address func(i int) string
	other   string
}

func eachCrowder(t *testing.T, test func(r *rig, c crowder)) {
	for title, c := range map[string]crowder{
		"IPv4":                {func(int) string { return "10.6.6.6" }, "10.6.6.7"},
		"one IPv6 address":    {func(int) string { return "fd00:6::6" }, "fd00:6::7"},
		"many IPv6 addresses": {func(i int) string { return fmt.Sprintf("fd00:6::%x", i+1) }, "fd00:7::7"},
	} {
		t.Run(title, func(t *testing.T) {
			simulate(t, func(r *rig) {
				r.configure(func(o *pushserver.Options) { o.Allow = prefixes("10.0.0.0/8", "fd00::/8") })
				test(r, c)
			})
		})
	}
}

func TestOneHostCannotTakeAllSubscriptions(t *testing.T) {
	const total, each = 4096, 256
	eachCrowder(t, func(r *rig, c crowder) {
		r.configure(func(o *pushserver.Options) { o.Limits.TotalSubscriptions = total })
		for i := range total / each {
			p := r.dialFrom(c.address(i))
			for id := uint16(1); id <= each; id++ {
				q := wire.Question{Name: wire.MustName(fmt.Sprintf("n%d.z", id)), Type: dns.TypeA}
				p.SendBytes(dso.Message{ID: id, TLVs: []dso.TLV{dso.Subscribe(q)}}.Bytes())
				p.Receive()
			}
		}
		if held := r.server.Stats().Subscriptions; held < total*7/8 {
			r.Errorf("a hub would get only %d of %d", held, total)
		}
		p := r.dialFrom(c.other)
		p.Send(subscribe)
		p.Expect(accepted)
	})
}

func TestStalledConnectionsDelayNobodyElse(t *testing.T) {
	for title, sent := range map[string]string{"silent": "", "half a ClientHello": "16 0301 0200 01 0001fc 0303"} {
		t.Run(title, func(t *testing.T) {
			eachCrowder(t, func(r *rig, c crowder) {
				for i := range 5000 {
					_, _ = r.open(r.secure, c.address(i)).Write(simnet.Hex(sent))
				}
				for range 3 {
					began := time.Now()
					p := r.dialFrom(c.other)
					p.Send(subscribe)
					p.Expect(accepted)
					if waited := time.Since(began); waited > 0 {
						r.Errorf("waited %v", waited)
					}
					time.Sleep(700 * time.Millisecond)
				}
				if stats := r.server.Stats(); stats.Handshakes > 1024 || stats.AbandonedHandshakes > 0 {
					r.Errorf("%+v", stats)
				}
			})
		})
	}
}

func TestASlowHandshakeIsNotDisplacedForACrowder(t *testing.T) {
	simulate(t, func(r *rig) {
		slow := r.dial()
		for range 2000 {
			r.open(r.secure, "10.6.6.6")
		}
		time.Sleep(3 * second)
		slow.Send(subscribe)
		slow.Expect(accepted)
	})
}

func TestARushOfHandshakesLosesNone(t *testing.T) {
	simulate(t, func(r *rig) {
		r.configure(func(o *pushserver.Options) { o.Limits.Handshakes = 2 })
		var clients []*tls.Conn
		for i := range 20 {
			clients = append(clients, tls.Client(r.open(r.secure, fmt.Sprint("10.0.1.", i%3)), r.trust))
		}
		results := make(chan error)
		for _, client := range clients {
			go func() { results <- client.Handshake() }()
		}
		for range clients {
			if err := <-results; err != nil {
				r.Error(err)
			}
		}
	})
}

func TestOneHostCannotTakeAllSessions(t *testing.T) {
	eachCrowder(t, func(r *rig, c crowder) {
		r.configure(func(o *pushserver.Options) { o.Limits.Sessions, o.Limits.SessionsPerAddress = 512, 64 })
		for i := range 2000 {
			r.open(r.clear, c.address(i))
		}
		synctest.Wait()
		p := r.dialFrom(c.other)
		p.Send(subscribe)
		p.Expect(accepted)

		r.configure(func(o *pushserver.Options) { o.Limits.Sessions = 1 })
		shed := r.dialFrom(c.other)
		shed.Send(subscribe)
		shed.Expect("0001" + overloaded)
	})
}

func TestOneHostCannotTakeAllWaitingQueries(t *testing.T) {
	eachCrowder(t, func(r *rig, c crowder) {
		r.configure(func(o *pushserver.Options) { o.Limits.Queries = 1024 })
		for i := range 64 {
			p := simnet.Peer{TB: r, Conn: r.open(r.clear, c.address(i))}
			for range 32 {
				p.Send("0001 0000 0001 0000 0000 0000 04'slow' 01'z' 00 0001 0001")
			}
		}
		synctest.Wait()
		if got := exchange(r.dialFrom(c.other), new(dns.Msg).SetQuestion("slow.z.", dns.TypeA)); got.Rcode != dns.RcodeSuccess {
			r.Errorf("got %v", got)
		}
	})
}
