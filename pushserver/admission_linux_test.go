package pushserver_test

import (
	"bytes"
	"context"
	"net"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushserver"
)

func TestClientsInATunnel(t *testing.T) {
	network := testnet.New(t)
	router, peer := network.Host("router"), network.Host("peer")
	router.Plug("tun", "100.64.0.1/10")
	peer.Plug("tun", "100.64.0.2/10")
	var udp *net.UDPConn
	var tcp net.Listener
	var tunnel *net.Interface
	if err := router.Inside(func() (err error) {
		tunnel, err = net.InterfaceByName("tun")
		if err != nil {
			return err
		}
		udp, err = net.ListenUDP("udp4", &net.UDPAddr{Port: 53})
		if err != nil {
			return err
		}
		tcp, err = net.Listen("tcp4", ":53")
		return err
	}); err != nil {
		t.Fatal(err)
	}
	options := pushserver.Options{
		Interfaces:      []lookup.Interface{{Name: "tun", Index: tunnel.Index, Addrs: prefixes("100.64.0.1/10")}},
		AllowInterfaces: []string{"tun"}, Limits: pushserver.Limits{PublicRate: 1},
	}
	server := pushserver.New(newBackend(), options)
	defer server.Shutdown(context.Background())
	go server.ServeTCP(tcp)
	go func() { _ = server.ServeUDP(udp) }()

	dial := func(network string) *dns.Conn {
		conn, err := peer.Dial(t.Context(), network, "100.64.0.1:53")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		return &dns.Conn{Conn: conn}
	}
	isAnswered := func(conn *dns.Conn) bool {
		got, _, err := new(dns.Client).ExchangeWithConn(new(dns.Msg).SetQuestion("a.z.", dns.TypeA), conn)
		return err == nil && got.Rcode == dns.RcodeSuccess && !got.Truncated
	}
	session, datagrams := dial("tcp"), dial("udp")
	testnet.Eventually(t, "UDP is served", func() bool { return isAnswered(datagrams) })
	for range 10 {
		if !isAnswered(datagrams) || !isAnswered(session) {
			t.Fatal("a client in the tunnel was refused or limited")
		}
	}

	waiting := dial("tcp")
	defer waiting.Close()
	if _, err := waiting.Write(simnet.Hex(keepalive)); err != nil {
		t.Fatal(err)
	}
	next := func() []byte {
		_ = waiting.SetReadDeadline(time.Now().Add(10 * second))
		msg, err := waiting.ReadMsgHeader(nil)
		if err != nil {
			t.Fatal(err)
		}
		return msg
	}
	next()

	options.Interfaces = []lookup.Interface{{Name: "other", Index: tunnel.Index + 1}}
	options.Allow = prefixes("0.0.0.0/0")
	server.Configure(options)
	if isAnswered(session) || isAnswered(datagrams) {
		t.Error("a client on an unknown interface was answered")
	}
	if got, backInASecond := next(), "0000 3000"+counts+"0002 0004 000003e8"; !bytes.Equal(got, simnet.Hex(backInASecond)) {
		t.Errorf("a session whose tunnel was made anew got %x", got)
	}
}
