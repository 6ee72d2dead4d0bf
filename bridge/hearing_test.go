package bridge_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

func TestOneLostQueryShowsNoDeniedDevice(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(castOf(1, "Den")...)
		w.filter(bridge.Rule{DenyDevices: []string{"Bedroom*"}})
		speaker := w.subscribe(speakers)
		w.pass(time.Hour)
		tv := w.device(slices.Concat(speakerOf(2, "Speaker"), castOf(2, "Bedroom TV"))...)
		tv.Announce(speakerOf(2, "Speaker")...)
		w.pass(10 * ms)
		w.network.SetLoss(1, 1)
		w.pass(500 * ms)
		w.network.SetLoss(0, 1)
		w.pass(time.Minute)
		speaker.saw(0)
	})
}

func TestADeniedAddressCountsBeforeAndAfterItsRecord(t *testing.T) {
	simulate(t, func(w *world) {
		w.filter(bridge.Rule{DenyDevices: []string{"10.0.0.2"}})
		speaker := w.subscribe(speakers)
		ipv4, others := simnet.Record("tv2.local. 120 A 10.0.0.2"), simnet.Service("Speaker", "_raop._tcp", "tv2", "2001:db8::2")
		tv := w.device(others...)
		w.pass(5 * second) // DHCP is slower than SLAAC
		tv.Set(append(others, ipv4)...)
		tv.Announce()
		w.pass(time.Minute)
		speaker.saw(0)
		tv.Goodbye(ipv4)
		w.pass(time.Minute)
		speaker.saw(0)

		tv.Set(append(others, simnet.Record("tv2.local. 120 A 10.0.0.3"))...)
		tv.Announce()
		w.pass(5 * second)
		speaker.saw(1)
	})
}

func TestANameOutlastsItsServiceButNotARenaming(t *testing.T) {
	simulate(t, func(w *world) {
		group := simnet.Service("Group", "_googlecast._tcp", "tv2", "10.0.0.2")
		group[1] = simnet.Record("Group._googlecast._tcp.local. 120 SRV 0 0 32000 tv2.local.")
		own := simnet.Service("Bedroom", "_googlecast._tcp", "tv2", "10.0.0.2")
		tv := w.device(slices.Concat(own, group)...)
		w.filter(bridge.Rule{DenyDevices: []string{"Bedroom"}})
		cast := w.subscribe(casts)
		w.pass(time.Minute)
		tv.Goodbye(own[:3]...)
		w.pass(time.Minute)
		cast.saw(0)

		tv.Set(slices.Concat(own, group)...)
		tv.Announce()
		w.pass(time.Minute)
		tv.Set(slices.Concat(simnet.Service("Den", "_googlecast._tcp", "tv2", "10.0.0.2"), group)...)
		tv.Announce()
		w.pass(5 * time.Minute)
		cast.saw(2)
	})
}

func TestAnAllowedDeviceStaysWhateverItsQuirks(t *testing.T) {
	all := []simnet.Quirks{{NoAdditionals: true}, {NoAddressAnswers: true}, {OnlyPTRAnswers: true}, {Picky: true}, {FlushesPTRs: true}}
	for _, rule := range []bridge.Rule{{Devices: []string{"Den"}}, {DenyDevices: []string{"Attic", "10.0.0.99", "02:00:00:00:00:99"}}} {
		for _, quirks := range all {
			t.Run(fmt.Sprintf("%v %+v", rule.Devices, quirks), func(t *testing.T) {
				simulate(t, func(w *world) {
					w.network.Device(quirks, slices.Delete(castOf(1, "Den"), 3, 4)...) // it lists no types
					w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.HostDomain = wire.MustName("hosts.example") })
					w.filter(rule)
					cast := w.subscribe(casts)
					w.pass(2 * time.Hour)
					cast.saw(1)
					w.dig("tv1.hosts.example A").is("tv1.hosts.example. 10 A 10.0.0.1")
				})
			})
		}
	}
}

func TestAFirstQueryOutwaitsTheHearing(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(castOf(1, "Den")...)
		w.device(simnet.Record("nas.local. 120 A 10.0.0.3"))
		w.filter(bridge.Rule{DenyDevices: []string{"Bedroom*"}})
		w.pass(time.Hour)
		w.dig("nas.iot.example A").is("nas.iot.example. 10 A 10.0.0.3")
	})
}
