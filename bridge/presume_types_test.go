package bridge_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

const campusTypes = "_services._dns-sd._udp.iot.example PTR"

func liftRules(_ *bridge.Config, z *bridge.Zone) { z.Rules = nil }

func denyService(service string) func(*bridge.Config, *bridge.Zone) {
	return func(_ *bridge.Config, z *bridge.Zone) {
		z.Rules = []bridge.Rule{{Clients: prefixes("0.0.0.0/0"), DenyServices: []string{service}}}
	}
}

func TestATypeStaysWhenItsRuleNoLongerNamesIt(t *testing.T) {
	for name, test := range map[string]struct {
		question string
		reload   func(*bridge.Config, *bridge.Zone)
	}{
		"no rule":      {campusTypes, liftRules},
		"another rule": {campusTypes, denyService("_ssh._tcp")},
		"a merge":      {"_services._dns-sd._udp.all.example PTR", liftRules},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.config.Merges = []bridge.Merge{{Domain: wire.MustName("all.example"), From: []wire.Name{wire.MustName("iot.example")}}}
				device := w.device(simnet.Printer("P", "host", "10.0.0.9")...)
				w.configure(restrict)
				s := w.subscribe(test.question)
				w.pass(time.Minute)
				w.network.SetLoss(1, 1)
				w.configure(test.reload)
				w.pass(3 * second)
				w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Subnets = prefixes("10.0.0.0/16") })
				w.pass(8 * second)
				w.network.SetLoss(0, 1)
				w.pass(2 * second)
				s.saw(1)
				device.Goodbye()
				w.pass(2 * second)
				s.has()
			})
		})
	}
}

func TestATypeThatItsRuleNamedStillGoes(t *testing.T) {
	for name, test := range map[string]struct {
		reload func(*bridge.Config, *bridge.Zone)
		pause  time.Duration
	}{
		"dead":   {liftRules, 2 * second},
		"denied": {denyService("_ipp._tcp"), 0},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				device := w.device(simnet.Printer("P", "host", "10.0.0.9")...)
				w.configure(restrict)
				s := w.subscribe(campusTypes)
				w.pass(time.Minute)
				device.Unplug()
				w.configure(test.reload)
				for bits := 10; bits < 18; bits++ {
					w.pass(test.pause)
					w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Subnets = prefixes(fmt.Sprint("10.0.0.0/", bits)) })
				}
				s.has()
				s.saw(2)
			})
		})
	}
}

func TestLiftingARuleShowsNoTypeThatItOnlyNamed(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(restrict)
		s := w.subscribe(campusTypes)
		w.pass(time.Minute)
		w.configure(liftRules)
		w.pass(time.Minute)
		s.saw(0)
		w.device(printer()...).Announce()
		w.pass(time.Minute)
		s.saw(1)
	})
}

func TestATypeFollowsItsDeviceOnceTheLinkHasListedIt(t *testing.T) {
	simulate(t, func(w *world) {
		device := w.device(simnet.Printer("P", "host", "10.0.0.9")...)
		w.configure(restrict)
		s := w.subscribe(campusTypes)
		w.pass(time.Minute)
		w.configure(liftRules)
		w.pass(3 * second)
		s.saw(1)
		device.Goodbye()
		w.pass(2 * second)
		s.has()
	})
}

func TestAZoneMovedToAnotherLinkKeepsNoType(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(simnet.Printer("P", "host", "10.0.0.9")...)
		s := w.subscribe(campusTypes)
		w.pass(time.Minute)
		s.saw(1)
		empty, _ := simnet.NewNetwork(w).Zone("iot.example")
		w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Source = empty.Source })
		s.has()
	})
}
