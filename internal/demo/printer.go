package demo

import (
	"context"
	"net/netip"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/ifwatch"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// A printer is a simulated device with sockets of its own.
type printer struct {
	name      string
	responder *mdns.Responder
	stop      context.CancelFunc
	stopped   chan struct{}
}

func startPrinter(iface ifwatch.Interface, name, host, address, model string) (*printer, error) {
	sockets, err := mdns.Listen(iface.Interface, iface.Addrs)
	if err != nil {
		return nil, err
	}
	link := mdns.NewLink(mdns.Limits{})
	ctx, stop := context.WithCancel(context.Background())
	p := &printer{name, mdns.NewResponder(link, mdns.ResponderOptions{}), stop, make(chan struct{})}
	go func() {
		defer close(p.stopped)
		_ = link.Run(ctx, sockets...) // a failure shows as a printer that is not found
	}()

	const hostTTL, otherTTL = 120, 4500
	hostName, list := wire.MustName(host+".local"), wire.MustName(serviceType+".local")
	instance := wire.MustName(name + "." + serviceType + ".local")
	p.responder.Publish(mdns.Group{Name: hostName, Unique: []wire.Record{wire.NewAddress(hostName, hostTTL, netip.MustParseAddr(address))}})
	p.responder.Publish(mdns.Group{
		Name:   instance,
		Unique: []wire.Record{wire.NewSRV(instance, hostTTL, 0, 0, 631, hostName), wire.NewTXT(instance, otherTTL, "rp=ipp/print", "ty="+model)},
		Shared: []wire.Record{wire.NewPTR(list, otherTTL, instance), wire.NewPTR(dnssd.LocalTypes, otherTTL, list)},
	})
	return p, nil
}

// switchOff says goodbye.
func (p *printer) switchOff() {
	p.responder.Close()
	p.unplug()
}

// unplug says nothing.
func (p *printer) unplug() {
	p.stop()
	<-p.stopped
}
