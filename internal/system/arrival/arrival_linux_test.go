package arrival_test

import (
	"net"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/internal/system/arrival"
)

func TestTheInterfaceIsThatOfArrivalNotOfTheAddress(t *testing.T) {
	network := testnet.New(t)
	router := network.Host("router").Plug("lan", "10.1.0.1/24", "fd00:1::1/64").Plug("guest", "10.2.0.1/24", "fd00:2::1/64")
	guest := network.Host("guest").Plug("guest", "10.2.0.2/24", "fd00:2::2/64").Via("10.2.0.1").Via("fd00:2::1")
	for _, test := range []struct {
		name, network, server string
		multipath             bool
	}{
		{"IPv4", "tcp4", "10.1.0.1", false},
		{"IPv6", "tcp6", "fd00:1::1", false},
		{"IPv4 on a dual-stack socket", "tcp", "10.1.0.1", false},
		{"Multipath TCP", "tcp", "10.1.0.1", true},
	} {
		var listener net.Listener
		var link *net.Interface
		if err := router.Inside(func() (err error) {
			link, err = net.InterfaceByName("guest")
			if err != nil {
				return err
			}
			listener, err = net.Listen(test.network, ":0")
			return err
		}); err != nil {
			t.Fatal(err)
		}
		want := link.Index
		_, port, _ := net.SplitHostPort(listener.Addr().String())
		if err := guest.Inside(func() error {
			dialer := net.Dialer{Timeout: 10 * time.Second}
			dialer.SetMultipathTCP(test.multipath)
			conn, err := dialer.Dial("tcp", net.JoinHostPort(test.server, port))
			if err != nil {
				return err
			}
			t.Cleanup(func() { _ = conn.Close() })
			if multipath, _ := conn.(*net.TCPConn).MultipathTCP(); multipath {
				want = arrival.Withheld
			}
			return nil
		}); err != nil {
			t.Fatal(err)
		}
		conn, err := arrival.Listener(listener).Accept()
		if err != nil {
			t.Fatal(err)
		}
		if got := conn.LocalAddr().(arrival.Addr).Origin; got.Index != want {
			t.Errorf("%s: got %+v, want index %d", test.name, got, want)
		}
		_ = conn.Close()
		_ = listener.Close()
	}
}
