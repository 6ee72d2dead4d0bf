package bridge_test

import (
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/inventory"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// withSleepers gives the hosts at 10.0.0.7 to 9 the MACs that end so.
func (w *world) withSleepers(sleepers *inventory.Sleepers) {
	w.withFirewall().setMACs(map[string]byte{"10.0.0.7": 7, "10.0.0.8": 8, "10.0.0.9": 9})
	w.configure(func(c *bridge.Config, _ *bridge.Zone) { c.Survey.Sleepers = sleepers })
}

// wakes takes the last bytes of all the MACs below 16 that guest may wake.
func (w *world) wakes(want ...byte) {
	w.Helper()
	var got []byte
	guest := lookup.Client{Subnet: netip.MustParsePrefix("192.168.1.5/32"), Interface: "guest"}
	for last := range byte(16) {
		if w.bridge.MayWake(wire.MustName("iot.example"), guest, net.HardwareAddr{2, 0, 0, 0, 0, last}) {
			got = append(got, last)
		}
	}
	if !slices.Equal(got, want) {
		w.Errorf("wakes %v, want %v", got, want)
	}
}

func allBut(last ...byte) (rest []byte) {
	for b := range byte(16) {
		if !slices.Contains(last, b) {
			rest = append(rest, b)
		}
	}
	return rest
}

// fallAsleep has some devices awake for a while first.
func (w *world) fallAsleep(devices ...*simnet.Device) {
	for _, d := range devices {
		d.Announce()
	}
	w.pass(5 * second)
	for _, d := range devices {
		d.Goodbye()
		d.Unplug()
	}
	w.pass(20 * second)
}

func TestSleepersAreJudgedByTheRulesOfTheDay(t *testing.T) {
	simulate(t, func(w *world) {
		sleepers, anyHost := new(inventory.Sleepers), []string{"*"}
		w.withSleepers(sleepers)
		w.shareWithGuest(bridge.Rule{Wake: true, Hosts: anyHost, Devices: []string{"Lounge TV"}})
		w.fallAsleep(
			w.deviceAt("10.0.0.7", castOf(7, "Lounge TV")...), w.deviceAt("10.0.0.8", castOf(8, "Bedroom TV")...),
			w.deviceAt("10.0.0.9", simnet.Printer("Office", "office", "10.0.0.9")...))
		w.wakes(7)

		stored, _ := json.Marshal(sleepers)
		sleepers = new(inventory.Sleepers)
		if err := json.Unmarshal(stored, sleepers); err != nil {
			w.Fatal(err)
		}
		w.withSleepers(sleepers)
		for _, c := range []struct {
			share bridge.Rule
			want  []byte
		}{
			{bridge.Rule{Hosts: anyHost}, allBut()},
			{bridge.Rule{Services: []string{"_googlecast._tcp"}}, []byte{7, 8}},
			{bridge.Rule{Instances: []string{"Office"}}, []byte{9}},
			{bridge.Rule{Hosts: anyHost, DenyDevices: []string{"Bedroom*"}}, []byte{7, 9}},
			{bridge.Rule{Hosts: anyHost, DenyDevices: []string{"02:00:00:00:00:08"}}, []byte{7, 9}},
			{bridge.Rule{Hosts: anyHost, Devices: []string{"10.0.0.8", "02:00:00:00:00:03"}}, []byte{3, 8}},
		} {
			w.shareWithGuest(c.share)
			w.wakes()
			c.share.Wake = true
			w.shareWithGuest(c.share, bridge.Rule{Hosts: anyHost}) // which shows more, but wakes nothing
			w.wakes(c.want...)
		}

		for denied, want := range map[string][]byte{"02:00:00:00:00:08": allBut(8), "02:00:00:00:00:03": allBut(3), "Bedroom*": {7, 9}} {
			w.shareWithGuest(bridge.Rule{Wake: true, Hosts: anyHost})
			w.configure(func(_ *bridge.Config, z *bridge.Zone) {
				z.Rules = append(z.Rules, bridge.Rule{Clients: prefixes("192.168.1.200/32"), DenyDevices: []string{denied}})
			})
			w.wakes(want...)
		}
	})
}

// wakeableOf is a renderer whose WAKEUP header has the MAC that ends in last.
func wakeableOf(n int, name string, last byte) []wire.Record {
	records := rendererOf(n, name)
	headers := ssdp.Headers{{Name: "WAKEUP", Value: fmt.Sprintf("MAC=02:00:00:00:00:%02X;Timeout=10", last)}}
	records[2] = ssdp.TXT(records[2].Name, records[2].TTL, name, []ssdp.Advert{{Type: "upnp:rootdevice", USN: "uuid:" + name, Headers: headers}})
	return records
}

func TestAWakeupHeaderCannotNameAHiddenDevice(t *testing.T) {
	for claimed, want := range map[byte][]byte{1: {1, 7}, 2: {7}, 3: {7}, 8: {7}} {
		simulate(t, func(w *world) {
			w.withSleepers(new(inventory.Sleepers))
			w.shareWithGuest(bridge.Rule{Wake: true, SSDP: []string{dnssd.DLNA}, DenyDevices: []string{"Bedroom", "02:00:00:00:00:03"}})
			w.fallAsleep(w.deviceAt("10.0.0.8", wakeableOf(8, "Bedroom", 2)...))
			w.fallAsleep(w.deviceAt("10.0.0.7", wakeableOf(7, "Lounge", claimed)...))
			w.wakes(want...)
		})
	}
}

func TestASleeperThatReturnsRenamedLosesItsFormerName(t *testing.T) {
	simulate(t, func(w *world) {
		w.withSleepers(new(inventory.Sleepers))
		w.shareWithGuest(bridge.Rule{Wake: true, Instances: []string{"Lobby"}})
		for _, host := range []string{"printer", "another"} {
			w.fallAsleep(w.deviceAt("10.0.0.9", simnet.Printer("Lobby", "printer", "10.0.0.9")...))
			w.wakes(9)
			w.fallAsleep(w.deviceAt("10.0.0.9", simnet.Printer("Payroll", host, "10.0.0.9")...))
			w.wakes()
		}
	})
}

func TestANameThatANeighbourGaveWakesNoSleeper(t *testing.T) {
	simulate(t, func(w *world) {
		w.withSleepers(new(inventory.Sleepers))
		w.shareWithGuest(bridge.Rule{Wake: true, Hosts: []string{"*"}, Devices: []string{"TV"}})
		w.fallAsleep(
			w.deviceAt("10.0.0.7", castOf(7, "TV")...),
			w.deviceAt("10.0.0.8", simnet.Service("Hidden", "_ssh._tcp", "victim", "10.0.0.8")...),
			w.deviceAt("10.0.0.9", simnet.Service("TV", "_http._tcp", "victim")...))
		w.wakes(7)
	})
}
