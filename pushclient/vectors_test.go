package pushclient_test

import (
	"crypto/tls"
	"errors"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// The server here is played by hand, in bytes worked out from the RFCs.
const (
	counts = " 0000 0000 0000 0000 "
	name   = " 01'a' 01'z' 00 "
	push   = "0000 3000" + counts + "0041"
	twoAdd = push + "0023" + name + "0001 0001 00000078 0004 0a000001 c010 0001 0001 00000078 0004 0a000002"
)

func scripted(t *testing.T, test func(*testing.T, simnet.Peer, *pushclient.Client, *follower)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		serverTLS, clientTLS := simnet.TLS(t)
		listener := simnet.Listen()
		client := newClient(t, pushclient.Options{Server: simnet.ServerName, TLS: clientTLS, Dial: listener.Dial, NoPolling: true})
		f := follow(t, client, wire.Question{Name: wire.MustName("a.z"), Type: dns.TypeA})
		conn, _ := listener.Accept()
		_ = listener.Close()
		server := simnet.Peer{TB: t, Conn: tls.Server(conn, serverTLS)}
		server.Expect("0001 3000" + counts + "0001 0008 00003a98 00003a98")
		server.Send("0001 b000" + counts + "0001 0008 00003a98 00002710")
		server.Expect("0002 3000" + counts + "0040 0009" + name + "0001 0001")
		server.Send("0002 b000" + counts + "f900 0000")
		server.Send(twoAdd)
		f.saw(t, pushclient.Live, "+10.0.0.1", "+10.0.0.2")
		test(t, server, client, f)
	})
}

func TestEveryFormOfRemoval(t *testing.T) {
	for form, test := range map[string]struct {
		data string
		want []string
	}{
		"one record":     {"0013" + name + "0001 0001 ffffffff 0004 0a000002", []string{"-10.0.0.2"}},
		"a set":          {"000f" + name + "0001 0001 fffffffe 0000", []string{"-10.0.0.1", "-10.0.0.2"}},
		"all types":      {"000f" + name + "00ff 0001 fffffffe 0000", []string{"-10.0.0.1", "-10.0.0.2"}},
		"all classes":    {"000f" + name + "0000 00ff fffffffe 0000", []string{"-10.0.0.1", "-10.0.0.2"}},
		"another type":   {"000f" + name + "0010 0001 fffffffe 0000", nil},
		"another name":   {"0013 01'b' 01'z' 00 0001 0001 00000078 0004 0a000003", nil},
		"only a new TTL": {"0013" + name + "0001 0001 00000001 0004 0a000002", nil},
	} {
		t.Run(form, func(t *testing.T) {
			scripted(t, func(t *testing.T, server simnet.Peer, _ *pushclient.Client, f *follower) {
				server.Send(push + test.data)
				f.saw(t, pushclient.Live, test.want...)
			})
		})
	}
}

func TestWhatTheClientSends(t *testing.T) {
	scripted(t, func(t *testing.T, server simnet.Peer, client *pushclient.Client, f *follower) {
		server.Send("0005 3000" + counts + "f900 0000")
		server.Expect("0005 b00b" + counts)

		server.ExpectSilence(9999 * time.Millisecond) // the server's interval, not its own
		server.Expect("0003 3000" + counts + "0001 0008 00003a98 00003a98")
		server.Send("0003 b000" + counts + "0001 0008 00003a98 00002710")

		go func() { _ = client.Reconfirm(t.Context(), simnet.Record("a.z. 1 A 10.0.0.1")) }()
		server.Expect("0000 3000" + counts + "0043 000d" + name + "0001 0001 0a000001")
		server.Expect("0004 3000" + counts + "0001 0008 00003a98 00003a98")
		server.Send("0004 b000" + counts + "0001 0008 00003a98 00002710")

		f.Close()
		server.Expect("0000 3000" + counts + "0042 0002 0002")
		server.Send("0000 3000" + counts + "0001 0008 00000000 00002710") // no idling
		if msg, err := server.Next(second); !errors.Is(err, io.EOF) {
			t.Errorf("want a graceful close, got %x, %v", msg, err)
		}
	})
}

func TestASubscribeCarriesItsHopsAndPurpose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		serverTLS, clientTLS := simnet.TLS(t)
		listener := simnet.Listen()
		client := newClient(t, pushclient.Options{Server: simnet.ServerName, TLS: clientTLS, Dial: listener.Dial, Hops: 2, Purpose: lookup.Copy})
		follow(t, client, wire.Question{Name: wire.MustName("a.z"), Type: dns.TypeA})
		conn, _ := listener.Accept()
		_ = listener.Close()
		server := simnet.Peer{TB: t, Conn: tls.Server(conn, serverTLS)}
		server.Expect("0001 3000" + counts + "0001 0008 00003a98 00003a98")
		server.Send("0001 b000" + counts + "0001 0008 00003a98 00002710")
		server.Expect("0002 3000" + counts + "0040 0009" + name + "0001 0001 f8d0 0001 02 f8d1 0001 01")
	})
}

func TestTheClientResetsABrokenServer(t *testing.T) {
	for title, message := range map[string]string{
		"unknown response":       "0077 b000" + counts,
		"second acceptance":      "0002 b000" + counts,
		"empty PUSH":             push + "0000",
		"PUSH with an ID":        "0007" + twoAdd[4:],
		"Keepalive with an ID":   "0007 3000" + counts + "0001 0008 00003a98 00002710",
		"Keepalive under 10 s":   "0000 3000" + counts + "0001 0008 00003a98 0000270f",
		"SUBSCRIBE":              "0007 3000" + counts + "0040 0009" + name + "0001 0001",
		"UNSUBSCRIBE":            "0000 3000" + counts + "0042 0002 0002",
		"unknown unidirectional": "0000 3000" + counts + "f900 0000",
	} {
		t.Run(title, func(t *testing.T) {
			scripted(t, func(t *testing.T, server simnet.Peer, _ *pushclient.Client, f *follower) {
				server.Send(message)
				server.ExpectReset(time.Millisecond)
				f.saw(t, pushclient.Offline)
			})
		})
	}
}

func TestACNAMEMatchesAnyType(t *testing.T) {
	for form, removal := range map[string]string{
		"one record": "0014" + name + "0005 0001 ffffffff 0005 01'b' 01'z' 00",
		"a set":      "000f" + name + "0005 0001 fffffffe 0000",
		"all types":  "000f" + name + "00ff 0001 fffffffe 0000",
	} {
		t.Run(form, func(t *testing.T) {
			scripted(t, func(t *testing.T, server simnet.Peer, _ *pushclient.Client, f *follower) {
				server.Send(push + "0014" + name + "0005 0001 00000078 0005 01'b' 01'z' 00")
				f.saw(t, pushclient.Live, "+b")
				server.Send(push + "000f" + name + "0001 0001 fffffffe 0000")
				f.saw(t, pushclient.Live, "-10.0.0.1", "-10.0.0.2")
				server.Send(push + removal)
				f.saw(t, pushclient.Live, "-b")
			})
		})
	}
}
