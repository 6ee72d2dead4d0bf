package demo

import (
	"context"
	"net/netip"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// A service is what a device offers.
type service struct {
	kind string
	port uint16
	txt  []string
}

// A device is simulated, with sockets of its own.
type device struct {
	name      string
	responder *mdns.Responder
	stop      context.CancelFunc
	stopped   chan struct{}
}

func startPrinter(iface ifwatch.Interface, name, host, address, model string) (*device, error) {
	return startDevice(iface, name, host, address, service{serviceType, 631, []string{"rp=ipp/print", "ty=" + model}})
}

func startDevice(iface ifwatch.Interface, name, host, address string, offered service) (*device, error) {
	sockets, err := mdns.Listen(iface.Interface, iface.Addrs)
	if err != nil {
		return nil, err
	}
	link := mdns.NewLink(mdns.Limits{})
	ctx, stop := context.WithCancel(context.Background())
	d := &device{name, mdns.NewResponder(link, mdns.ResponderOptions{}), stop, make(chan struct{})}
	go func() {
		defer close(d.stopped)
		_ = link.Run(ctx, sockets...) // a failure shows as a device that is not found
	}()

	const hostTTL, otherTTL = 120, 4500
	hostName, list := wire.MustName(host+".local"), wire.MustName(offered.kind+".local")
	instance := wire.MustName(name + "." + offered.kind + ".local")
	d.responder.Publish(mdns.Group{Name: hostName, Unique: []wire.Record{wire.NewAddress(hostName, hostTTL, netip.MustParseAddr(address))}})
	d.responder.Publish(mdns.Group{
		Name:   instance,
		Unique: []wire.Record{wire.NewSRV(instance, hostTTL, 0, 0, offered.port, hostName), wire.NewTXT(instance, otherTTL, offered.txt...)},
		Shared: []wire.Record{wire.NewPTR(list, otherTTL, instance), wire.NewPTR(dnssd.LocalTypes, otherTTL, list)},
	})
	return d, nil
}

// switchOff says goodbye.
func (d *device) switchOff() {
	d.responder.Close()
	d.unplug()
}

// unplug says nothing.
func (d *device) unplug() {
	d.stop()
	<-d.stopped
}
