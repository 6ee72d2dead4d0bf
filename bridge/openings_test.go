package bridge_test

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/opening"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A slowFirewall takes long enough for a record to overtake its opening.
type slowFirewall struct {
	w      *world
	mu     sync.Mutex
	counts map[string]int
	macs   map[string]byte // the last byte, by address
}

func (f *slowFirewall) Change(added, removed []opening.Opening) {
	time.Sleep(20 * ms)
	f.mu.Lock()
	defer f.mu.Unlock()
	text := func(o opening.Opening) string {
		return fmt.Sprint(o.Interface, " ", o.Addr, " ", o.Protocol, "/", o.Port)
	}
	for _, o := range added {
		f.counts[text(o)]++
	}
	for _, o := range removed {
		f.counts[text(o)]--
	}
	maps.DeleteFunc(f.counts, func(_ string, count int) bool { return count == 0 })
}

func (f *slowFirewall) has(want ...string) {
	f.w.Helper()
	f.mu.Lock()
	defer f.mu.Unlock()
	if got := slices.Sorted(maps.Keys(f.counts)); !slices.Equal(got, want) {
		f.w.Errorf("open: %q, want %q", got, want)
	}
}

func (f *slowFirewall) setMACs(macs map[string]byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.macs = macs
}

func (f *slowFirewall) findMACs(_ context.Context, _ string, addrs []netip.Addr) map[netip.Addr]net.HardwareAddr {
	time.Sleep(100 * ms)
	f.mu.Lock()
	defer f.mu.Unlock()
	found := map[netip.Addr]net.HardwareAddr{}
	for _, addr := range addrs {
		if last, ok := f.macs[addr.String()]; ok {
			found[addr] = net.HardwareAddr{2, 0, 0, 0, 0, last}
		}
	}
	return found
}

// withFirewall puts the world's client on guest.
func (w *world) withFirewall() *slowFirewall {
	f := &slowFirewall{w: w, counts: map[string]int{}}
	w.client.Interface = "guest"
	w.configure(func(c *bridge.Config, z *bridge.Zone) {
		c.Interfaces = []lookup.Interface{
			{Name: "iot", Index: 1, Addrs: prefixes("10.0.0.1/24")}, {Name: "guest", Index: 2, Addrs: prefixes("192.168.1.1/24")},
		}
		c.Survey.Firewall, c.Survey.FindMACs = f, f.findMACs
		z.Interface, z.Subnets = "iot", prefixes("10.0.0.0/24", "fd00::/64")
	})
	return f
}

func (w *world) shareWithGuest(rules ...bridge.Rule) {
	w.configure(func(_ *bridge.Config, z *bridge.Zone) {
		z.Rules = slices.Clone(rules)
		for i := range z.Rules {
			z.Rules[i].Shared, z.Rules[i].Interfaces = true, []string{"guest"}
		}
	})
}

func (w *world) deviceAt(addr string, records ...wire.Record) *simnet.Device {
	d := simnet.NewDevice(w.network.SocketAt(netip.MustParseAddr(addr)), simnet.Quirks{}, records...)
	w.Cleanup(d.Unplug)
	return d
}

func TestOnlyWhatAnOpenShareShowsIsOpened(t *testing.T) {
	simulate(t, func(w *world) {
		f := w.withFirewall()
		f.setMACs(map[string]byte{"10.0.0.9": 9, "fd00::9": 9})
		lobby := w.deviceAt("10.0.0.9", slices.Concat(
			simnet.Printer("Lobby", "lobby", "10.0.0.9", "fd00::9"), simnet.Service("Lobby", "_scan._udp", "lobby", "10.0.0.9", "fd00::9"))...)
		w.deviceAt("10.0.0.8", simnet.Printer("Payroll", "payroll", "10.0.0.8")...)
		w.deviceAt("10.0.0.7", castOf(7, "TV")...)
		w.deviceAt("10.0.0.6", simnet.Record("nas.local. 120 A 10.0.0.6"))
		ports := bridge.Rule{Instances: []string{"Lobby"}, Open: opening.Ports}
		devices := bridge.Rule{Services: []string{"_googlecast._tcp"}, Hosts: []string{"nas"}, Open: opening.Devices}
		w.shareWithGuest(ports, devices, bridge.Rule{})
		w.pass(3 * second)
		w.dig("nas.iot.example A").is("nas.iot.example. 10 A 10.0.0.6")
		f.has("guest 10.0.0.6 0/0", "guest 10.0.0.7 0/0", "guest 10.0.0.9 17/631", "guest 10.0.0.9 6/631", "guest fd00::9 17/631", "guest fd00::9 6/631")

		lobby.Goodbye()
		lobby.Unplug()
		w.pass(10 * second)
		f.has("guest 10.0.0.6 0/0", "guest 10.0.0.7 0/0")
		w.shareWithGuest(bridge.Rule{})
		w.pass(second)
		f.has()
	})
}

func TestTheFirewallIsOpenBeforeAClientIsTold(t *testing.T) {
	simulate(t, func(w *world) {
		f := w.withFirewall()
		f.setMACs(map[string]byte{"10.0.0.9": 9})
		w.shareWithGuest(bridge.Rule{Open: opening.Ports})
		told := 0
		for _, q := range []string{browse, "host.iot.example A"} {
			cancel, _ := w.bridge.Subscribe(question(q), w.client, func(u *lookup.Update) {
				for _, c := range u.Changes {
					addr, isAddress := c.Addr()
					if !isAddress {
						addr = netip.MustParseAddr("10.0.0.9")
					}
					f.mu.Lock()
					if !c.Removed && f.counts[fmt.Sprint("guest ", addr, " 6/631")] == 0 {
						w.Errorf("told of %v first", c.Record)
					}
					f.mu.Unlock()
					told++
				}
			})
			defer cancel()
		}
		w.pass(5 * second)
		before := w.deviceAt("10.0.0.9", printer()...)
		before.Announce()
		w.pass(5 * second)

		// It moves, and gives only its address again.
		before.Unplug()
		f.setMACs(map[string]byte{"10.0.0.20": 9})
		w.deviceAt("10.0.0.20", simnet.Printer("P", "host", "10.0.0.20")...).Announce(simnet.Record("host.local. 120 A 10.0.0.20"))
		w.pass(5 * second)
		f.has("guest 10.0.0.20 6/631")
		if told != 4 {
			w.Errorf("%d changes, want the service, two addresses and one removal", told)
		}
	})
}

func TestADeviceOpensOnlyItself(t *testing.T) {
	victim := simnet.Service("Hidden", "_ssh._tcp", "victim", "10.0.0.8")
	for name, claims := range map[string][]wire.Record{
		"a neighbour's address": simnet.Printer("P", "liar", "10.0.0.8"),
		"the router's":          simnet.Printer("P", "liar", "10.0.0.1"),
		"one off the link":      simnet.Printer("P", "liar", "10.9.0.8"),
		"a neighbour's host":    simnet.Printer("P", "victim"),
		"a host name alone":     simnet.Records("liar.local. 120 A 10.0.0.8"),
	} {
		for _, width := range []opening.Width{opening.Ports, opening.Devices} {
			t.Run(name, func(t *testing.T) {
				simulate(t, func(w *world) {
					f := w.withFirewall()
					f.setMACs(map[string]byte{"10.0.0.8": 8, "10.0.0.9": 9, "10.0.0.1": 9, "10.9.0.8": 9})
					w.deviceAt("10.0.0.8", victim...)
					w.deviceAt("10.0.0.9", claims...)
					w.shareWithGuest(bridge.Rule{Services: []string{"_ipp._tcp"}, Hosts: []string{"liar"}, Open: width})
					w.subscribe("liar.iot.example A")
					w.pass(10 * second)
					f.has()
					w.deviceAt("10.0.0.7", simnet.Printer("Honest", "honest", "10.0.0.7")...).Announce()
					w.pass(2 * second)
					f.has(map[opening.Width]string{opening.Ports: "guest 10.0.0.7 6/631", opening.Devices: "guest 10.0.0.7 0/0"}[width])
				})
			})
		}
	}
}

func TestSettingOpenTakesNothingFromASubscriber(t *testing.T) {
	simulate(t, func(w *world) {
		f := w.withFirewall()
		w.deviceAt("10.0.0.9", printer()...)
		w.shareWithGuest(bridge.Rule{})
		list := w.subscribe(browse)
		w.pass(3 * second)
		w.shareWithGuest(bridge.Rule{Open: opening.Ports})
		w.pass(3 * second)
		list.has(pushed)
		list.saw(1)
		f.has("guest 10.0.0.9 6/631")
	})
}

func TestADeviceCannotMakeItsNeighbourPassForASharedOne(t *testing.T) {
	for name, test := range map[string]struct {
		pattern string
		claims  []wire.Record
	}{
		"by a service's name": {"TV", simnet.Service("TV", "_http._tcp", "victim")},
		"by a TXT":            {"TV", simnet.Records(`Hidden._ssh._tcp.local. 4500 TXT "fn=TV"`)},
		"by an address":       {"fd00::9", simnet.Records("victim.local. 120 AAAA fd00::9")},
		"by a MAC":            {"02:00:00:00:00:09", simnet.Service("TV", "_http._tcp", "victim", "10.0.0.9")},
	} {
		for _, width := range []opening.Width{opening.Ports, opening.Devices} {
			t.Run(name, func(t *testing.T) {
				simulate(t, func(w *world) {
					f := w.withFirewall()
					f.setMACs(map[string]byte{"10.0.0.8": 8, "10.0.0.9": 9})
					w.deviceAt("10.0.0.8", simnet.Service("Hidden", "_ssh._tcp", "victim", "10.0.0.8")...)
					w.shareWithGuest(bridge.Rule{Devices: []string{test.pattern}, Hosts: []string{"*"}, Open: width})
					w.pass(5 * second)
					w.deviceAt("10.0.0.9", test.claims...).Announce()
					w.pass(3 * second)
					f.mu.Lock()
					defer f.mu.Unlock()
					for opened := range f.counts {
						if strings.Contains(opened, "10.0.0.8") {
							w.Errorf("%s is open", opened)
						}
					}
				})
			})
		}
	}
}

func TestADeviceIsOpenedByAnyOfItsOwnNames(t *testing.T) {
	for _, pattern := range []string{"TV", "Cast-7", "tv7", "10.0.0.7", "02:00:00:00:00:07"} {
		t.Run(pattern, func(t *testing.T) {
			simulate(t, func(w *world) {
				f := w.withFirewall()
				f.setMACs(map[string]byte{"10.0.0.7": 7, "fd00::7": 7})
				cast := castOf(7, "TV")
				tv := w.deviceAt("10.0.0.7", slices.Concat(cast, speakerOf(7, "Speaker"), simnet.Records("tv7.local. 120 AAAA fd00::7"))...)
				w.shareWithGuest(bridge.Rule{Devices: []string{pattern}, Open: opening.Devices})
				w.pass(5 * second)
				f.has("guest 10.0.0.7 0/0", "guest fd00::7 0/0")
				tv.Goodbye(cast[:3]...) // its name outlasts the service that gave it
				w.pass(10 * second)
				f.has("guest 10.0.0.7 0/0", "guest fd00::7 0/0")
			})
		})
	}
}

func TestAnAddressThatADeviceLeftAndStillClaimsIsClosed(t *testing.T) {
	simulate(t, func(w *world) {
		f := w.withFirewall()
		f.setMACs(map[string]byte{"10.0.0.9": 9})
		w.shareWithGuest(bridge.Rule{Open: opening.Ports})
		before := w.deviceAt("10.0.0.9", printer()...)
		w.pass(5 * second)
		f.has("guest 10.0.0.9 6/631")

		before.Unplug()
		w.deviceAt("10.0.0.20", printer()...).Announce()
		w.pass(second)
		f.setMACs(map[string]byte{"10.0.0.9": 8, "10.0.0.20": 9})
		w.pass(70 * second)
		f.has()
	})
}

func TestANewAddressWhoseMACIsLateIsSoonOpened(t *testing.T) {
	simulate(t, func(w *world) {
		f := w.withFirewall()
		f.setMACs(map[string]byte{"10.0.0.9": 9})
		w.shareWithGuest(bridge.Rule{Open: opening.Ports})
		d := w.deviceAt("10.0.0.9", printer()...)
		w.pass(300 * second)
		d.Announce(simnet.Record("host.local. 120 AAAA fd00::9"))
		w.pass(second)
		f.setMACs(map[string]byte{"10.0.0.9": 9, "fd00::9": 9})
		w.pass(7 * second)
		f.has("guest 10.0.0.9 6/631", "guest fd00::9 6/631")
	})
}

func TestTwoUnknownMACsTieNoAddresses(t *testing.T) {
	simulate(t, func(w *world) {
		f := w.withFirewall()
		w.deviceAt("10.0.0.8", simnet.Service("Hidden", "_ssh._tcp", "victim", "10.0.0.8")...)
		w.shareWithGuest(bridge.Rule{Devices: []string{"fd00::9"}, Open: opening.Ports})
		w.pass(5 * second)
		w.deviceAt("10.0.0.9", simnet.Record("victim.local. 120 AAAA fd00::9")).Announce()
		w.pass(10 * second)
		f.has()
	})
}
