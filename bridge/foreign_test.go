package bridge_test

import (
	"testing"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

const (
	onLinkA = "host.iot.example. 10 A 10.0.0.9"
	dockerA = "host.iot.example. 10 A 172.17.0.1"
	publicA = "host.iot.example. 10 A 198.51.100.1"
)

func TestPrivateAddressesOffTheLinkAreLeftOut(t *testing.T) {
	for name, test := range map[string]struct {
		change func(c *bridge.Config, z *bridge.Zone)
		want   []string
	}{
		"by default":    {func(*bridge.Config, *bridge.Zone) {}, []string{onLinkA, publicA}},
		"keep unusable": {func(_ *bridge.Config, z *bridge.Zone) { z.KeepUnusable = true }, []string{onLinkA, dockerA, publicA}},
		"a realm": {func(c *bridge.Config, _ *bridge.Zone) {
			c.Realms = []bridge.Realm{{Networks: prefixes("172.17.0.0/16"), Clients: prefixes("192.168.1.0/24")}}
		}, []string{onLinkA, dockerA, publicA}},
		"a rule": {func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: prefixes("0.0.0.0/0"), Services: []string{"_ipp._tcp"}}}
		}, []string{onLinkA, publicA}},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.configure(test.change)
				w.device(simnet.Printer("P", "host", "172.17.0.1", "10.0.0.9", "198.51.100.1")...)
				w.dig("host.iot.example A").is(test.want...)
				w.dig("P._ipp._tcp.iot.example SRV").adds(test.want...)
			})
		})
	}
}

func TestAnAddressOffTheLinkShowsWhileThereIsNoOther(t *testing.T) {
	simulate(t, func(w *world) {
		device := w.device(simnet.Printer("P", "host", "172.17.0.1")...)
		list, host := w.subscribe(browse), w.subscribe("host.iot.example A")
		w.pass(5 * second)
		host.has("host.iot.example. 120 A 172.17.0.1")
		device.Set(simnet.Printer("P", "host", "172.17.0.1", "10.0.0.9")...)
		device.Announce()
		w.pass(5 * second)
		host.has("host.iot.example. 120 A 10.0.0.9")
		device.Goodbye(simnet.Record("host.local. 120 A 10.0.0.9"))
		w.pass(5 * second)
		host.has("host.iot.example. 120 A 172.17.0.1")
		list.saw(1)
	})
}

func TestAHostOutsideLocalIsUnderTheRules(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: prefixes("0.0.0.0/0"), Services: []string{"_ipp._tcp"}}}
		})
		w.device(simnet.Records(
			"_ipp._tcp.local. 4500 PTR P._ipp._tcp.local.", "P._ipp._tcp.local. 120 SRV 0 0 631 box.home.arpa.", "box.home.arpa. 120 A 10.0.0.9",
			"S._ssh._tcp.local. 120 SRV 0 0 22 vault.lan.", "vault.lan. 120 A 10.0.0.8",
			"_ipp._tcp.local. 4500 PTR B._ipp._tcp.local.", "B._ipp._tcp.local. 120 SRV 0 0 631 all.lan.", "all.lan. 120 A 224.0.0.1",
		)...).Announce()
		w.pass(second)
		w.dig(browse).is(listed)
		w.dig("box-home-arpa.iot.example A").is("box-home-arpa.iot.example. 10 A 10.0.0.9")
		w.dig("vault-lan.iot.example A").is()
		w.dig("all-lan.iot.example A").is()
	})
}
