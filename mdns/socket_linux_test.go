package mdns_test

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/mdns"
)

func TestSocketsOnTheWildcardKeepTheirLinksApart(t *testing.T) {
	for family, addresses := range map[string][2]string{"IPv4": {"10.0.1.1/24", "10.0.2.1/24"}, "IPv6": {"fd01::1/64", "fd02::1/64"}} {
		t.Run(family, func(t *testing.T) {
			host, links := testnet.New(t).Host("proxy"), [2]string{"iot", "lan"}
			var sockets [2]mdns.Socket
			for i, link := range links {
				err := host.Plug(link, addresses[i]).Inside(func() error {
					iface, err := net.InterfaceByName(link)
					if err == nil {
						sockets[i], err = mdns.ListenAsOnBSD(*iface, netip.MustParsePrefix(addresses[i]))
					}
					return err
				})
				if err != nil {
					t.Fatal(err)
				}
				t.Cleanup(func() { _ = sockets[i].Close() })
				defer time.AfterFunc(10*time.Second, func() { _ = sockets[i].Close() }).Stop()
			}
			// The kernel gives each packet to both sockets, so a leak would be read first.
			for _, i := range []int{0, 1, 0} {
				if err := sockets[i].Send([]byte(links[i]), netip.AddrPort{}); err != nil {
					t.Fatal(err)
				}
				packet, err := sockets[i].Receive(make([]byte, 16))
				if err != nil || string(packet.Data) != links[i] || !packet.OnLink {
					t.Fatalf("%s got %q from %s: %v", links[i], packet.Data, packet.From, err)
				}
			}
		})
	}
}
