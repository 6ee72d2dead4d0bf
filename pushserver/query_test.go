package pushserver_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/wire"
)

func TestQueryVectors(t *testing.T) {
	const one, question, opt = " 0001 0000 0000 0000 ", name + "0001 0001", "00 0029 04d0"
	for title, test := range map[string]struct{ query, response string }{
		"answer":        {"0005 0110" + one + "01'A' 01'z' 00 0001 0001", "0005 8510 0001 0001 0000 0000 01'A' 01'z' 00 0001 0001 c00c 0001 0001 00000078 0004 0a000001"},
		"no recursion":  {"0005 0100" + one + "01'y' 00 0001 0001", "0005 8105" + one + "01'y' 00 0001 0001"},
		"class CH":      {"0005 0000" + one + name + "0010 0003", "0005 8005" + one + name + "0010 0003"},
		"zone transfer": {"0005 0000" + one + name + "00fc 0001", "0005 8005" + one + name + "00fc 0001"},
		"UPDATE":        {"0005 2800" + one + question, "0005 a804" + one + question},
		"no question":   {"0005 0000" + counts, "0005 8001" + counts},
		"cut short":     {"0005 0000" + one + "05'a'", "0005 8001" + counts},
		"EDNS version":  {"0005 0000 0001 0000 0000 0001" + question + opt + "00010000 0000", "0005 8000 0001 0000 0000 0001" + question + opt + "01000000 0000"},
		"two OPTs": {
			"0005 0000 0001 0000 0000 0002" + question + strings.Repeat(opt+"00000000 0000", 2),
			"0005 8001 0001 0000 0000 0001" + question + opt + "00000000 0000",
		},
	} {
		t.Run(title, func(t *testing.T) {
			simulate(t, func(r *rig) {
				r.toggle(address)
				for _, p := range []simnet.Peer{r.dial(), r.dialClear()} {
					p.Send(test.query)
					p.Expect(test.response)
				}
			})
		})
	}
}

func TestPipelinedQueriesAreAnsweredOutOfOrder(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.subscribed()
		p.Send("0004 0000 0001 0000 0000 0000 04'slow' 01'z' 00 0001 0001")
		p.Send(plainDNS)
		if first, second := p.Receive(), p.Receive(); first[1] != 5 || second[1] != 4 {
			r.Errorf("got %x and then %x", first, second)
		}
	})
}

func TestPaddingOverTLS(t *testing.T) {
	simulate(t, func(r *rig) {
		const padded = "0005 0000 0001 0000 0000 0001" + name + "0001 0001 00 0029 04d0 00000000 0004 000c 0000"
		for p, want := range map[simnet.Peer]int{r.dial(): 468, r.dialClear(): 32} {
			p.Send(padded)
			if len(p.Receive()) != want {
				r.Errorf("the response is not %d bytes", want)
			}
		}
	})
}

func TestClientSubnetIsBelievedOnlyFromATrustedResolver(t *testing.T) {
	simulate(t, func(r *rig) {
		r.configure(func(o *pushserver.Options) { o.TrustedResolvers = prefixes("10.0.0.53/32") })
		ask := func(from, subnet string) *dns.Msg {
			query := new(dns.Msg).SetQuestion("a.z.", dns.TypeA).SetEdns0(1232, false)
			query.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_SUBNET{Code: dns.EDNS0SUBNET, Family: 1, SourceNetmask: 24, Address: net.ParseIP(subnet)}}
			return exchange(r.dialFrom(from), query)
		}
		if got := ask("10.0.0.53", "10.30.0.0").IsEdns0().Option; fmt.Sprint(got) != "[10.30.0.0/24/24]" || r.clients[0].Subnet.String() != "10.30.0.0/24" {
			r.Errorf("echoed %v for %v", got, r.clients)
		}
		if got := ask("10.0.0.2", "10.30.0.0").IsEdns0().Option; len(got) > 0 || r.clients[1].Subnet.String() != "10.0.0.2/32" {
			r.Errorf("echoed %v for %v", got, r.clients)
		}
		if got := ask("10.0.0.53", "203.0.113.0"); got.Rcode != dns.RcodeRefused {
			r.Errorf("a client that is not allowed got %v", got)
		}
	})
}

// serveUDP returns a client of a server on a real loopback socket.
func serveUDP(t *testing.T, b *backend, allow string) *net.UDPConn {
	t.Helper()
	server := pushserver.New(b, pushserver.Options{Allow: prefixes(allow)})
	socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort("127.0.0.1:0")))
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.ServeUDP(socket) }()
	client, err := net.DialUDP("udp", nil, socket.LocalAddr().(*net.UDPAddr))
	if err != nil {
		t.Fatal(err)
	}
	_ = client.SetDeadline(time.Now().Add(time.Minute))
	t.Cleanup(func() {
		_ = client.Close()
		server.Shutdown(context.Background())
	})
	return client
}

func roundTrip(t *testing.T, conn net.Conn, query, buf []byte) []byte {
	t.Helper()
	_, _ = conn.Write(query)
	n, err := conn.Read(buf)
	if err != nil {
		t.Fatal(err)
	}
	return buf[:n]
}

func TestUDPTruncation(t *testing.T) {
	b := newBackend()
	for i := range 40 {
		b.toggle(numbered(i), wire.NewTXT(wire.MustName("extra.z"), 10, fmt.Sprint(i, strings.Repeat("x", 100))))
	}
	conn := serveUDP(t, b, "127.0.0.0/8")
	for size, want := range map[uint16]struct{ most, answers int }{0: {512, 30}, 100: {512, 30}, 700: {700, 40}, 4096: {1232, 40}} {
		query := new(dns.Msg).SetQuestion("a.z.", dns.TypeA)
		if size > 0 {
			query.SetEdns0(size, false)
		}
		packed, _ := query.Pack()
		data, got := roundTrip(t, conn, packed, make([]byte, 5000)), new(dns.Msg)
		// Additional records that do not fit are no reason for TC.
		if err := got.Unpack(data); err != nil || len(data) > want.most || len(got.Answer) != want.answers || got.Truncated != (want.answers < 40) {
			t.Errorf("size %d: %d bytes, %d answers, TC %v, %v", size, len(data), len(got.Answer), got.Truncated, err)
		}
	}
}

func TestARefusedSourceGetsNoMoreThanItSent(t *testing.T) {
	conn := serveUDP(t, newBackend(), "10.0.0.0/8")
	for _, query := range []string{plainDNS, "0005 0000" + counts, keepalive, "0005 0000 0001 0000 0000 0001" + name + "0001 0001 00 0029 04d0 00000000 0004 000c 0000"} {
		if got := roundTrip(t, conn, simnet.Hex(query), make([]byte, 512)); len(got) > len(simnet.Hex(query)) || got[3]&0xF != dns.RcodeRefused {
			t.Errorf("%s got %x", query, got)
		}
	}
}

func TestAPreparedAnswerOverUDPDoesNotAllocate(t *testing.T) {
	b := newBackend()
	b.prepared = lookup.NewAnswer(address.Name, []wire.Record{address}, nil, nil)
	conn, query, buf := serveUDP(t, b, "127.0.0.0/8"), simnet.Hex(plainDNS), make([]byte, 512)
	if got := roundTrip(t, conn, query, buf); !slices.Equal(got[len(got)-4:], []byte{10, 0, 0, 1}) {
		t.Fatalf("got %x", got)
	}
	if allocs := testing.AllocsPerRun(500, func() { roundTrip(t, conn, query, buf) }); allocs > 0 && runtime.GOOS == "linux" {
		t.Errorf("%v allocations a query", allocs)
	}
}

// FuzzSession checks that no message wedges a session or makes it answer with
// something that is not a response to it.
func FuzzSession(f *testing.F) {
	for _, seed := range []string{subscribe, keepalive + "0003 0000", plainDNS, "0005 0000 0001 0000 0000 0001" + name + "0001 0001 00 0029 04d0 00000000 000b 0008 0007 0001 1800 0a0000"} {
		f.Add(simnet.Hex(seed))
	}
	b, all := newBackend(), prefixes("10.0.0.0/8")
	server := pushserver.New(b, pushserver.Options{Allow: all, TrustedResolvers: all})
	f.Fuzz(func(t *testing.T, msg []byte) {
		b.clients, b.doubted = nil, nil
		msg = msg[:min(len(msg), 30_000)]
		for _, secure := range []bool{false, true} {
			frames := server.Converse(secure, msg)
			isResponse := len(frames) >= 14 && frames[4]&0x80 != 0 && frames[2] == msg[0] && frames[3] == msg[1]
			if len(frames) > 0 && !isResponse {
				t.Errorf("%x got %x", msg, frames)
			}
		}
		server.Converse(true, simnet.Hex(subscribe), msg) // where it may be unidirectional
		if s := server.Stats(); len(b.sinks)+s.Sessions+s.Subscriptions+s.WaitingQueries > 0 {
			t.Errorf("%x left behind %+v", msg, s)
		}
	})
}

func TestErrorsEchoOPT(t *testing.T) {
	const (
		question = name + "0001 0001"
		opt      = " 00 0029 04d0 00000000 0000"
		onlyOPT  = " 0000 0000 0000 0001" + opt
		withOPT  = " 0001 0000 0000 0001" + question
	)
	for title, test := range map[string]struct{ query, response string }{
		"no question":         {"0005 0000" + onlyOPT, "0005 8001" + onlyOPT},
		"two questions":       {"0005 0000 0002 0000 0000 0001" + question + question + opt, "0005 8001" + onlyOPT},
		"compressed question": {"0005 0000 0001 0000 0000 0001 c004 0001 0001" + opt, "0005 8001" + onlyOPT},
		"another opcode":      {"0005 1000" + onlyOPT, "0005 9004" + onlyOPT},
		"OPT with a name":     {"0005 0000" + withOPT + "01'a'" + opt, "0005 8001" + withOPT + opt},
		"OPT cut short":       {"0005 0000" + withOPT + "00 0029 04d0 00000000 0004", "0005 8001" + withOPT + opt},
	} {
		t.Run(title, func(t *testing.T) {
			simulate(t, func(r *rig) {
				p := r.dialClear()
				p.Send(test.query)
				p.Expect(test.response)
			})
		})
	}
}
