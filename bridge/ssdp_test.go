package bridge_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/opening"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

const renderers = dnssd.DLNA + ".iot.example PTR"

// rendererOf is an SSDP device at 10.0.0.n as its source gives it. The link stands in for that.
func rendererOf(n int, name string) []wire.Record {
	return simnet.Service(name, dnssd.DLNA, name+"."+dnssd.DLNA, fmt.Sprint("10.0.0.", n))
}

func listedRenderer(name string) string {
	return dnssd.DLNA + ".iot.example. 4500 PTR " + name + "." + dnssd.DLNA + ".iot.example."
}

func TestOnlyAShareThatNamesSSDPShowsIt(t *testing.T) {
	simulate(t, func(w *world) {
		f := w.withFirewall()
		w.deviceAt("10.0.0.7", rendererOf(7, "Den")...)
		list := w.subscribe(renderers)
		address := w.subscribe("Den." + dnssd.DLNA + ".iot.example A")
		w.pass(3 * second)
		list.has() // with no rules

		everything := bridge.Rule{Hosts: []string{"*"}, Open: opening.Devices}
		w.shareWithGuest(everything, bridge.Rule{SSDP: []string{dnssd.DIAL}}, bridge.Rule{SSDP: []string{dnssd.DLNA}, Devices: []string{"Other"}})
		w.pass(3 * second)
		list.has()
		address.has()
		f.has()

		w.shareWithGuest(bridge.Rule{SSDP: []string{dnssd.DLNA}, Open: opening.Ports})
		w.pass(3 * second)
		list.has(listedRenderer("Den"))
		f.has("guest 10.0.0.7 6/631")
	})
}

func TestATVThatSpeaksBothProtocolsIsOneDevice(t *testing.T) {
	for _, filter := range []bridge.Rule{{Devices: []string{"Lounge TV"}}, {DenyDevices: []string{"Bedroom*"}}, {Devices: []string{"Screen7"}}} {
		simulate(t, func(w *world) {
			w.withFirewall()
			w.deviceAt("10.0.0.7", slices.Concat(rendererOf(7, "Screen7"), castOf(7, "Lounge TV"))...)
			w.deviceAt("10.0.0.8", rendererOf(8, "Screen8")...)
			cast := w.deviceAt("10.0.0.8", castOf(8, "Bedroom TV")...)
			filter.SSDP = []string{dnssd.DLNA}
			w.shareWithGuest(filter)
			list, castList := w.subscribe(renderers), w.subscribe(casts)
			w.pass(5 * second)
			cast.Goodbye()
			cast.Unplug()
			w.pass(20 * second)
			list.has(listedRenderer("Screen7"))
			list.saw(1)
			castList.has("_googlecast._tcp.iot.example. 4500 PTR Cast-7._googlecast._tcp.iot.example.")
			if devices := w.bridge.Inventories()[0].Devices(); len(devices) != 2 {
				w.Errorf("%d devices, want 2", len(devices))
			}
		})
	}
}

func TestAnSSDPDeviceIsNotTakenForTheLastHolderOfItsAddress(t *testing.T) {
	simulate(t, func(w *world) {
		w.withFirewall()
		w.shareWithGuest(bridge.Rule{SSDP: []string{dnssd.DLNA}, Devices: []string{"Lounge TV"}})
		tv := castOf(7, "Lounge TV")
		before := w.deviceAt("10.0.0.7", tv...)
		list := w.subscribe(renderers)
		w.pass(5 * second)
		before.Unplug()
		w.deviceAt("10.0.0.20", slices.Concat(tv[:3], simnet.Records("tv7.local. 120 A 10.0.0.20"), rendererOf(20, "Lounge"))...).Announce()
		w.pass(5 * second)
		w.deviceAt("10.0.0.7", rendererOf(7, "Bedroom")...).Announce()
		w.pass(5 * second)
		list.has(listedRenderer("Lounge"))
	})
}
