package bridge_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

var printersOnly = []bridge.Rule{{Clients: prefixes("0.0.0.0/0"), Services: []string{"_ipp._tcp"}}}

func keepUnusable(_ *bridge.Config, z *bridge.Zone) { z.KeepUnusable = true }
func suppress(_ *bridge.Config, z *bridge.Zone)     { z.KeepUnusable = false }
func restrict(_ *bridge.Config, z *bridge.Zone)     { z.Rules = printersOnly }

// subscribeUntilLapsed follows one record for so long that the printer's other
// records, which nobody wants, have expired.
func (w *world) subscribeUntilLapsed(text string) *subscriber {
	w.Helper()
	w.configure(keepUnusable)
	s := w.subscribe(text)
	w.pass(time.Hour / 6)
	s.saw(1)
	return s
}

func TestAReloadRemovesNoServiceForWhatNobodyHadAsked(t *testing.T) {
	for name, test := range map[string]struct {
		question string
		reload   func(*bridge.Config, *bridge.Zone)
	}{
		"a list is suppressed":    {campusList, suppress},
		"a merge is suppressed":   {"_ipp._tcp.all.example PTR", suppress},
		"a service is suppressed": {"P._ipp._tcp.iot.example SRV", suppress},
		"a list gets a rule":      {campusList, restrict},
		"the types get a rule":    {"_services._dns-sd._udp.iot.example PTR", restrict},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.config.Merges = []bridge.Merge{{Domain: wire.MustName("all.example"), From: []wire.Name{wire.MustName("iot.example")}}}
				device := w.network.Device(simnet.Quirks{NoAdditionals: true}, simnet.Printer("P", "host", "10.0.0.9")...)
				s := w.subscribeUntilLapsed(test.question)
				w.network.SetLoss(1, 1)
				w.configure(test.reload)
				w.pass(3 * second)
				w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Subnets = prefixes("10.0.0.0/16") })
				w.pass(8 * second)
				w.network.SetLoss(0, 1)
				w.pass(time.Minute)
				s.saw(1)
				device.Goodbye()
				w.pass(2 * second)
				s.has()
			})
		})
	}
}

func TestAReloadStillRemovesWhatItShould(t *testing.T) {
	const forbidden = "P"
	for name, test := range map[string]struct {
		address string
		happen  func(*simnet.Device)
		reload  func(*bridge.Config, *bridge.Zone)
		within  time.Duration
	}{
		"dead":              {"10.0.0.9", (*simnet.Device).Unplug, suppress, 16 * second},
		"known as unusable": {"169.254.0.9", func(d *simnet.Device) { d.Announce() }, suppress, 0},
		"found as unusable": {"169.254.0.9", func(*simnet.Device) {}, suppress, second},
		"hidden by the rule": {"10.0.0.9", func(*simnet.Device) {}, func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: prefixes("0.0.0.0/0"), DenyInstances: []string{forbidden}}}
		}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				device := w.device(simnet.Printer(forbidden, "host", test.address)...)
				s := w.subscribeUntilLapsed(campusList)
				test.happen(device)
				w.pass(second)
				w.configure(test.reload)
				w.pass(test.within)
				s.has()
				w.pass(time.Minute)
				s.saw(2)
			})
		})
	}
}

func TestFrequentReloadsKeepNoDeadService(t *testing.T) {
	simulate(t, func(w *world) {
		device := w.device(simnet.Printer("P", "host", "10.0.0.9")...)
		s := w.subscribeUntilLapsed(campusList)
		device.Unplug()
		for bits := 10; bits < 18; bits++ {
			w.configure(func(_ *bridge.Config, z *bridge.Zone) {
				z.KeepUnusable, z.Subnets = false, prefixes(fmt.Sprint("10.0.0.0/", bits))
			})
			w.pass(2500 * ms)
		}
		s.has()
	})
}

func TestAReloadHidesAHostUntilAServiceVouchesForIt(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(simnet.Service("Shell", "_ssh._tcp", "host", "10.0.0.9")...)
		s := w.subscribeUntilLapsed("host.iot.example A")
		w.configure(restrict)
		s.has()
	})
}

func TestAReloadKeepsAHostWhoseDeviceListsNoTypes(t *testing.T) {
	simulate(t, func(w *world) {
		isType := func(r wire.Record) bool { return r.Name == wire.MustName("_services._dns-sd._udp.local") }
		w.device(slices.DeleteFunc(simnet.Printer("P", "host", "10.0.0.9"), isType)...)
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: prefixes("0.0.0.0/0"), DenyServices: []string{"_ssh._tcp"}}}
		})
		w.dig(campusList)
		s := w.subscribe("host.iot.example A")
		w.pass(time.Minute)
		w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Subnets = prefixes("10.0.0.0/16") })
		w.pass(time.Minute)
		s.saw(1)
	})
}

func TestAReloadKeepsADeviceThatAnswersOnlyABrowse(t *testing.T) {
	t.Parallel()
	simulateCampus(t, 300, func(c *campus) {
		c.network.Device(simnet.Quirks{OnlyPTRAnswers: true}, campusPrinter(c.size)...)
		c.configure(keepUnusable)
		c.follow()
		c.run(300 * second)
		c.configure(suppress)
		c.run(time.Minute)
		c.expect(c.size+1, 0)
	})
}

func TestAReloadWaitsForTheQueryBudget(t *testing.T) {
	t.Parallel()
	simulateCampus(t, 300, func(c *campus) {
		c.configure(keepUnusable)
		c.follow()
		c.run(200 * second)
		c.link.SetLimits(mdns.Limits{QueryRate: 3})
		for i := range 1000 {
			c.link.Watch(wire.Question{Name: wire.MustName(campusAddress(i) + ".a-name-that-is-long-enough-to-fill-packets.local"), Type: dns.TypeA}, mdns.WatchOptions{Asker: c.client.Subnet.Addr()})
		}
		c.configure(suppress)
		c.run(100 * second)
		c.expect(c.size, 0)
	})
}

func TestAReloadKeepsAServiceOfWhichOnlyALinkLocalAddressIsKnown(t *testing.T) {
	simulate(t, func(w *world) {
		records := simnet.Printer("P", "host", "10.0.0.9", "fe80::9")
		device := w.device(records...)
		s := w.subscribeUntilLapsed(campusList)
		device.Announce(records[1], records[5]) // the SRV and AAAA, as Avahi answers by IPv6
		w.pass(2 * second)
		w.configure(suppress)
		w.pass(time.Minute)
		s.saw(1)
	})
}

func TestAReloadRemovesAServiceWhoseHostDeniesHavingABetterAddress(t *testing.T) {
	simulate(t, func(w *world) {
		host := wire.MustName("host.local")
		device := w.device(append(simnet.Printer("P", "host", "fe80::9"), wire.NewNSEC(host, 120, host, []uint16{dns.TypeAAAA}))...)
		s := w.subscribeUntilLapsed(campusList)
		w.configure(suppress)
		device.Announce()
		w.pass(3 * second)
		s.has()
	})
}

func TestATypeWithManyDeadServicesIsNotPresumedForEver(t *testing.T) {
	t.Parallel()
	simulateCampus(t, 0, func(c *campus) {
		var records []wire.Record
		for i := range 1000 { // more than a second's budget can ask for
			records = append(records, campusPrinter(i)...)
		}
		device := c.device(records...)
		c.configure(keepUnusable)
		c.dig(campusList)
		s := c.subscribe("_services._dns-sd._udp.iot.example PTR")
		c.run(300 * second)
		s.saw(1)
		device.Unplug()
		c.configure(restrict)
		c.run(5 * time.Minute)
		s.has()
	})
}
