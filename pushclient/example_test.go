package pushclient_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

func ExampleClient_Browse() {
	office := startOffice()
	defer office.stop()

	client := must(pushclient.New(pushclient.Options{Server: office.address, Pins: []string{office.pin}}))
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()

	err := client.Browse(ctx, wire.MustName("_ipp._tcp.office.example"), func(e pushclient.BrowseEvent) {
		s := e.Service
		switch e.Kind {
		case pushclient.StateChanged:
			fmt.Println("the browse is", e.State)
			office.announce("_ipp._tcp.local. 4500 PTR Laser._ipp._tcp.local.", "Laser._ipp._tcp.local. 120 SRV 0 0 631 laser.local.",
				"Laser._ipp._tcp.local. 4500 TXT rp=ipp/print", "laser.local. 120 A 192.0.2.7")
		case pushclient.ServiceAdded:
			fmt.Printf("%q is at %v port %d, %v, with %q\n", s.Instance, s.Host, s.Port, s.Addrs, s.TXT)
			office.announce("laser.local. 120 AAAA 2001:db8::7")
		case pushclient.ServiceChanged:
			fmt.Printf("%q is now at %v\n", s.Instance, s.Addrs)
			office.announce("_ipp._tcp.local. 0 PTR Laser._ipp._tcp.local.") // a goodbye
		case pushclient.ServiceRemoved:
			fmt.Printf("%q has gone\n", s.Instance)
			cancel()
		}
	})
	fmt.Println(err)
	// Output:
	// the browse is live
	// "Laser" is at laser.office.example. port 631, [192.0.2.7], with ["rp=ipp/print"]
	// "Laser" is now at [192.0.2.7 2001:db8::7]
	// "Laser" has gone
	// context canceled
}

// An office stands in for a real network: a proxy on loopback, whose link is in memory.
type office struct {
	address, pin string
	socket       memorySocket
	stop         func()
}

func startOffice() *office {
	socket := make(memorySocket, 8)
	link := mdns.NewLink(mdns.Limits{})
	ctx, cancel := context.WithCancel(context.Background())
	go func() { _ = link.Run(ctx, socket) }() // ends with ctx
	verifier := reconfirm.New(link, reconfirm.Options{})
	zones := bridge.New(bridge.Config{
		Self:  bridge.Server{Name: wire.MustName("proxy.example")},
		Zones: []bridge.Zone{{Domain: wire.MustName("office.example"), Source: bridge.LinkSource(link, verifier)}},
	})
	server := pushserver.New(zones, pushserver.Options{Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}})

	key, blank := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), new(x509.Certificate)
	cert := must(x509.CreateCertificate(rand.Reader, blank, blank, key.Public(), key))
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	go server.ServeTLS(listener, &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{cert}, PrivateKey: key}}}, nil)

	return &office{listener.Addr().String(), pushclient.Pin(must(x509.ParseCertificate(cert))), socket, func() {
		cancel()
		server.Shutdown(ctx)
		zones.Close()
		verifier.Close()
	}}
}

// announce has a device send records by Multicast DNS.
func (o *office) announce(records ...string) {
	response := dns.Msg{MsgHdr: dns.MsgHdr{Response: true, Authoritative: true}}
	for _, text := range records {
		response.Answer = append(response.Answer, must(dns.NewRR(text)))
	}
	o.socket <- mdns.Packet{Data: must(response.Pack()), From: netip.MustParseAddrPort("192.0.2.7:5353"), OnLink: true}
}

// A memorySocket is an [mdns.Socket] whose queries nobody hears.
type memorySocket chan mdns.Packet

func (s memorySocket) Receive([]byte) (mdns.Packet, error) {
	if packet, isOpen := <-s; isOpen {
		return packet, nil
	}
	return mdns.Packet{}, net.ErrClosed
}

func (s memorySocket) Send([]byte, netip.AddrPort) error { return nil }
func (s memorySocket) Room() int                         { return 1452 }
func (s memorySocket) IsIPv6() bool                      { return false }
func (s memorySocket) Close() error                      { close(s); return nil }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
