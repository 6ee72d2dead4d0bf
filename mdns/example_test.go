package mdns_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/netip"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

func ExampleLink_Watch() {
	iface, err := net.InterfaceByName("br-iot")
	if err != nil {
		log.Fatal(err)
	}
	sockets, err := mdns.Listen(*iface, []netip.Prefix{netip.MustParsePrefix("192.168.20.1/24")})
	if err != nil {
		log.Fatal(err)
	}
	link := mdns.NewLink(mdns.Limits{})
	go func() { log.Print(link.Run(context.Background(), sockets...)) }()

	news := make(chan struct{}, 1) // Notify is not called again before Take
	printers := wire.Question{Name: wire.MustName("_ipp._tcp.local"), Type: dns.TypePTR}
	watch := link.Watch(printers, mdns.WatchOptions{Notify: func() { news <- struct{}{} }})
	for {
		changes, _ := watch.Take()
		for _, c := range changes {
			fmt.Println(c.Removed, c.Record)
		}
		<-news
	}
}
