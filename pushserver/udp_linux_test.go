package pushserver_test

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/pushserver"
)

// askerOnLink returns a function that gets an uncached answer over UDP. The
// server has a second link on which link-local addresses could be sought.
func askerOnLink(tb testing.TB, listen, from, to string) (ask func()) {
	network := testnet.New(tb)
	router := network.Host("router").Plug("other", "fe80::1/64").Plug("lan", "fe80::1/64", "fd00::1/64")
	client := network.Host("client").Plug("lan", "fe80::2/64", "fd00::2/64")
	open := func(host *testnet.Host, local, remote string) (conn *net.UDPConn) {
		testnet.Eventually(tb, "the addresses can be bound", func() bool {
			return host.Run("ip", "-6", "address", "show", "tentative") == ""
		})
		if err := host.Inside(func() error {
			lan, err := net.InterfaceByName("lan")
			if err != nil {
				return err
			}
			at := func(ip string) *net.UDPAddr {
				if strings.HasPrefix(ip, "fe80") {
					return &net.UDPAddr{IP: net.ParseIP(ip), Port: 53, Zone: fmt.Sprint(lan.Index)}
				}
				return &net.UDPAddr{IP: net.ParseIP(ip), Port: 53}
			}
			if remote == "" {
				conn, err = net.ListenUDP("udp6", at(local))
			} else {
				conn, err = net.DialUDP("udp6", at(local), at(remote))
			}
			return err
		}); err != nil {
			tb.Fatal(err)
		}
		tb.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	server := pushserver.New(newBackend(), pushserver.Options{Allow: prefixes("::/0")})
	tb.Cleanup(func() { server.Shutdown(context.Background()) })
	socket, conn := open(router, listen, ""), open(client, from, to)
	go func() { _ = server.ServeUDP(socket) }()

	query, response := simnet.Hex(plainDNS), make([]byte, 512)
	return func() {
		for range 30 {
			_, _ = conn.Write(query)
			_ = conn.SetReadDeadline(time.Now().Add(time.Second))
			if _, err := conn.Read(response); err == nil {
				return
			}
		}
		tb.Fatal("no answer")
	}
}

func TestUncachedAnswersWithLinkLocalAddresses(t *testing.T) {
	for _, test := range []struct{ listen, from, to string }{
		{"::", "fe80::2", "fe80::1"},
		{"::", "fd00::2", "fe80::1"},
		{"fd00::1", "fe80::2", "fd00::1"},
		{"fe80::1", "fe80::2", "fe80::1"},
	} {
		t.Run(fmt.Sprint(test), func(t *testing.T) {
			// Listing even one interface takes more allocations than an answer.
			if allocations := testing.AllocsPerRun(200, askerOnLink(t, test.listen, test.from, test.to)); allocations > 20 {
				t.Errorf("%v allocations for an answer", allocations)
			}
		})
	}
}

func BenchmarkUncachedAnswer(b *testing.B) {
	for title, prefix := range map[string]string{"link-local": "fe80::", "routable": "fd00::"} {
		b.Run(title, func(b *testing.B) {
			ask := askerOnLink(b, "::", prefix+"2", prefix+"1")
			b.ReportAllocs()
			for b.Loop() {
				ask()
			}
		})
	}
}
