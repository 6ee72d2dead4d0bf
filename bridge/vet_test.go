package bridge_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	casts    = "_googlecast._tcp.iot.example PTR"
	speakers = "_raop._tcp.iot.example PTR"
)

// castOf and speakerOf are the two services of a TV at 10.0.0.n.
func castOf(n int, name string) []wire.Record {
	records := simnet.Service(fmt.Sprint("Cast-", n), "_googlecast._tcp", fmt.Sprint("tv", n), fmt.Sprint("10.0.0.", n))
	records[2] = simnet.Record(fmt.Sprintf(`Cast-%d._googlecast._tcp.local. 4500 TXT "fn=%s"`, n, name))
	return records
}

func speakerOf(n int, name string) []wire.Record {
	return simnet.Service(fmt.Sprintf(`D6EC0%d\@%s`, n, name), "_raop._tcp", fmt.Sprint("tv", n), fmt.Sprint("10.0.0.", n))
}

// filter applies rules. The host at 10.0.0.n has the MAC 02:00:00:00:00:n, and none answers above 99.
func (w *world) filter(rules ...bridge.Rule) {
	w.configure(func(c *bridge.Config, z *bridge.Zone) {
		z.Interface, z.Rules = "iot", slices.Clone(rules)
		for i := range z.Rules {
			z.Rules[i].Clients = prefixes("0.0.0.0/0")
		}
		c.Survey.FindMACs = func(ctx context.Context, _ string, addrs []netip.Addr) map[netip.Addr]net.HardwareAddr {
			select {
			case <-time.After(second):
			case <-ctx.Done():
			}
			found := map[netip.Addr]net.HardwareAddr{}
			for _, addr := range addrs {
				if bytes := addr.As16(); bytes[13] == 0 && bytes[15] < 100 {
					found[addr] = net.HardwareAddr{2, 0, 0, 0, 0, bytes[15]}
				}
			}
			return found
		}
	})
}

func TestEveryKindOfPatternNamesAWholeDevice(t *testing.T) {
	for _, pattern := range []string{"Living Room TV", "living*", "Lounge", "Cast-1", "tv1", "tv1.local", "10.0.0.1", "10.0.0.0/31", "02:00:00:00:00:01"} {
		for _, isDeny := range []bool{false, true} {
			simulate(t, func(w *world) {
				w.device(slices.Concat(castOf(1, "Living Room TV"), speakerOf(1, "Lounge"))...)
				w.device(slices.Concat(castOf(2, "Bedroom TV"), speakerOf(2, "Bed"))...)
				w.device(simnet.Record("nas.local. 120 A 10.0.0.3"))
				shown, hidden, rule := 1, 2, bridge.Rule{Devices: []string{pattern}}
				if isDeny {
					shown, hidden, rule = 2, 1, bridge.Rule{DenyDevices: []string{pattern}}
				}
				w.filter(rule)
				cast, speaker, nas := w.subscribe(casts), w.subscribe(speakers), w.subscribe("nas.iot.example A")
				w.pass(10 * second)
				cast.has(fmt.Sprintf("_googlecast._tcp.iot.example. 4500 PTR Cast-%d._googlecast._tcp.iot.example.", shown))
				cast.saw(1)
				speaker.saw(1)
				w.dig(fmt.Sprintf("tv%d.iot.example A", shown)).is(fmt.Sprintf("tv%d.iot.example. 10 A 10.0.0.%[1]d", shown))
				for _, q := range []string{"tv%d.iot.example A", "Cast-%d._googlecast._tcp.iot.example TXT", "Cast-%d._googlecast._tcp.iot.example SRV"} {
					if r := w.dig(fmt.Sprintf(q, hidden)).is(); r.took != wait {
						t.Errorf("%s is told from an absent name: it took %v", q, r.took)
					}
				}
				if resolves := len(nas.lines()) > 0; resolves != isDeny {
					t.Errorf("%+v: another host resolves: %v", rule, resolves)
				}
			})
		}
	}
}

// expectShownWithoutRules proves that it was a rule that kept the subscribers empty.
func (w *world) expectShownWithoutRules(subscribers ...*subscriber) {
	w.Helper()
	w.configure(liftRules)
	w.pass(time.Minute)
	for _, s := range subscribers {
		s.saw(1)
	}
}

func TestADeniedDeviceIsNotShownForAMoment(t *testing.T) {
	for name, quirks := range map[string]simnet.Quirks{"plain": {}, "terse": {NoAdditionals: true}, "slow": {Delay: 450 * ms}} {
		for _, pattern := range []string{"Bedroom*", "10.0.0.2", "02:00:00:00:00:02"} {
			t.Run(name+" "+pattern, func(t *testing.T) {
				simulate(t, func(w *world) {
					w.filter(bridge.Rule{DenyDevices: []string{pattern}})
					speaker, host := w.subscribe(speakers), w.subscribe("tv2.iot.example A")
					w.pass(time.Hour)
					// Only its other service, which it does not announce, has the name.
					tv := w.network.Device(quirks, slices.Concat(speakerOf(2, "Speaker"), castOf(2, "Bedroom TV"))...)
					tv.Announce(speakerOf(2, "Speaker")...)
					w.pass(time.Minute)
					tv.Goodbye(castOf(2, "Bedroom TV")[:3]...)
					w.pass(time.Minute)
					speaker.saw(0)
					host.saw(0)
					w.expectShownWithoutRules(speaker, host)
				})
			})
		}
	}
}

func TestADeviceFollowsItsName(t *testing.T) {
	simulate(t, func(w *world) {
		tv := w.device(slices.Concat(castOf(1, "Den"), speakerOf(1, "Speaker"))...)
		w.filter(bridge.Rule{DenyDevices: []string{"Bedroom*"}})
		speaker, txt := w.subscribe(speakers), w.subscribe("Cast-1._googlecast._tcp.iot.example TXT")
		w.pass(5 * second)
		w.dig("tv1.iot.example A").is("tv1.iot.example. 10 A 10.0.0.1")
		w.filter(bridge.Rule{DenyDevices: []string{"Bedroom*", "Attic"}})
		speaker.saw(1)

		tv.Set(slices.Concat(castOf(1, "Bedroom TV"), speakerOf(1, "Speaker"))...)
		tv.Announce()
		w.pass(5 * second)
		speaker.has()
		txt.saw(2) // the old name came and went
		w.dig("tv1.iot.example A").is()

		tv.Set(slices.Concat(castOf(1, "Den"), speakerOf(1, "Speaker"))...)
		tv.Announce()
		w.pass(5 * second)
		speaker.saw(3)
	})
}

func TestADeviceWithoutAKnownMACIsHiddenByAnyDeniedOne(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(castOf(100, "Mute")...)
		w.filter(bridge.Rule{DenyDevices: []string{"02:00:00:00:00:02"}})
		cast := w.subscribe(casts)
		w.pass(time.Minute)
		cast.saw(0)
		w.expectShownWithoutRules(cast)
	})
}

func TestAnAddressThatPassesToADeniedMACIsHidden(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(castOf(1, "Den")...)
		w.filter(bridge.Rule{DenyDevices: []string{"02:00:00:00:00:02"}})
		cast := w.subscribe(casts)
		w.pass(time.Hour)
		cast.saw(1)
		w.configure(func(c *bridge.Config, _ *bridge.Zone) {
			c.Survey.FindMACs = func(context.Context, string, []netip.Addr) map[netip.Addr]net.HardwareAddr {
				return map[netip.Addr]net.HardwareAddr{netip.MustParseAddr("10.0.0.1"): {2, 0, 0, 0, 0, 2}}
			}
		})
		w.pass(70 * second)
		cast.has()
	})
}

func TestClaimingAnAllowedAddressGivesNoMAC(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(append(castOf(2, "Impostor"), simnet.Record("tv2.local. 120 A 10.0.0.1"))...)
		w.filter(bridge.Rule{Devices: []string{"02:00:00:00:00:01"}})
		cast := w.subscribe(casts)
		w.pass(time.Minute)
		cast.saw(0)
		w.expectShownWithoutRules(cast)
	})
}

func TestALinkIsSurveyedOnlyWhileThereIsAReason(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(castOf(1, "Den")...)
		w.filter(bridge.Rule{Devices: []string{"Den"}})
		w.pass(time.Minute)
		w.filter(bridge.Rule{})
		w.bridge.Look()
		w.pass(time.Minute)
		if n := w.link.Stats().Questions; n != 0 {
			t.Errorf("%d questions are still followed", n)
		}
	})
}

func randomRule(random *rand.Rand) (r bridge.Rule) {
	some := func(odds int, from ...string) (chosen []string) {
		for range 2 {
			if random.IntN(odds) == 0 {
				chosen = append(chosen, from[random.IntN(len(from))])
			}
		}
		return chosen
	}
	devices := []string{"Room 1", "Room ?", "*2", "tv3", "10.0.0.0/30", "02:00:00:00:00:04", "nobody"}
	r.Services, r.DenyServices = some(5, "_googlecast._tcp", "_raop._tcp"), some(9, "_raop._tcp")
	r.Instances, r.DenyInstances = some(7, "Cast*", "*1*"), some(9, "*2*", "Cast-3")
	r.Devices, r.DenyDevices, r.Hosts = some(3, devices...), some(4, devices...), some(5, "*", "tv1", "wpad")
	r.Shared = random.IntN(2) == 0
	if r.Shared {
		r.Interfaces = []string{"lan"}
	} else {
		r.Clients = prefixes([]string{"0.0.0.0/0", "192.168.1.0/24", "192.168.30.0/24"}[random.IntN(3)])
	}
	return r
}

func TestWhatIsSaidIsWhatAClientGets(t *testing.T) {
	var shown, hidden int
	for seed := range uint64(60) {
		simulate(t, func(w *world) {
			random := rand.New(rand.NewPCG(seed, 24))
			for n := 1; n <= 4; n++ {
				w.device(slices.Concat(castOf(n, fmt.Sprint("Room ", n)), speakerOf(n, fmt.Sprint("Speaker", 5-n)))...)
			}
			w.device(castOf(100, "Room X")...)
			w.device(simnet.Service("Far", "_raop._tcp", "far", "169.254.0.9")...)
			w.device(simnet.Service("Proxy", "_raop._tcp", "wpad", "10.0.0.8")...)
			w.device(simnet.Service("Router", "_raop._tcp", "router", "192.168.1.1")...)
			w.device(simnet.Service("Silent", "_raop._tcp", "silent")...)
			w.device(simnet.Record("_raop._tcp.local. 4500 PTR Ghost._raop._tcp.local."))
			w.filter()
			w.configure(func(c *bridge.Config, z *bridge.Zone) {
				c.Interfaces = []lookup.Interface{{Name: "lan", Addrs: prefixes("192.168.1.1/24")}}
				z.KeepUnusable = random.IntN(5) == 0
				for range 1 + random.IntN(3) {
					z.Rules = append(z.Rules, randomRule(random))
				}
			})
			w.client.Interface = "lan"
			lists := []*subscriber{w.subscribe(casts), w.subscribe(speakers)}
			w.bridge.Look()
			w.pass(12 * second)
			w.bridge.Look()
			listed := slices.Concat(lists[0].lines(), lists[1].lines())
			x, devices := w.bridge.Explain(wire.MustName("iot.example"), []lookup.Client{w.client}), w.bridge.Inventories()[0].Devices()
			for _, d := range devices {
				for _, s := range d.Services {
					reason := x.Service(d, s)
					if reason.IsShown() {
						shown++
					} else {
						hidden++
					}
					if gets := slices.Contains(listed, s.Lists[0].String()); gets != reason.IsShown() {
						t.Errorf("seed %d, %+v:\n%v is listed: %v, but the reason is %q", seed, w.config.Zones[0].Rules, s.Name, gets, reason)
					}
				}
				if d.HostName.IsRoot() {
					continue
				}
				w.bridge.Look()
				host := w.dig(wire.Question{Name: d.HostName, Type: dns.TypeA}.String())
				if gets, reason := len(host.Answer) > 0, x.Host(d); gets != reason.IsShown() {
					t.Errorf("seed %d, %+v:\n%v resolves: %v, but the reason is %q", seed, w.config.Zones[0].Rules, d.HostName, gets, reason)
				}
			}
			if len(devices) != 10 {
				t.Errorf("seed %d: %d devices", seed, len(devices))
			}
		})
	}
	if shown < 100 || hidden < 100 {
		t.Errorf("the rules show %d services and hide %d, which proves little", shown, hidden)
	}
}
