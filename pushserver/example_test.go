package pushserver_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/netip"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/wire"
)

func ExampleServer() {
	zones := bridge.New(bridge.Config{Self: bridge.Server{Name: wire.MustName("proxy.example")}})
	defer zones.Close()
	server := pushserver.New(zones, pushserver.Options{Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}})
	defer server.Shutdown(context.Background())
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Print(err)
		return
	}
	go server.ServeTCP(listener)

	response, _, err := (&dns.Client{Net: "tcp"}).Exchange(new(dns.Msg).SetQuestion("proxy.example.", dns.TypeA), listener.Addr().String())
	if err != nil {
		log.Print(err)
		return
	}
	fmt.Println(response.Answer[0].(*dns.A).A)
	// Output: 127.0.0.1
}
