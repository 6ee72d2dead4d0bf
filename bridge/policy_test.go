package bridge_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

var guests = prefixes("192.168.30.0/24")

func (w *world) household() *simnet.Device {
	return w.device(slices.Concat(
		printer(), simnet.Printer("Payroll[1/2]", "payroll", "10.0.0.7"), simnet.Service("NAS", "_smb._tcp", "nas", "10.0.0.8"),
		simnet.Service("Admin", "_ssh._tcp", "host"),
		simnet.Records(
			"_universal._sub._ipp._tcp.local. 4500 PTR P._ipp._tcp.local.", "_universal._sub._ipp._tcp.local. 4500 PTR Payroll[1/2]._ipp._tcp.local.",
			"_x._sub._smb._tcp.local. 4500 PTR NAS._smb._tcp.local.", "_ipp._tcp.local. 4500 PTR NAS._smb._tcp.local.",
			"9.0.0.10.in-addr.arpa. 120 PTR host.local.", "8.0.0.10.in-addr.arpa. 120 PTR nas.local.",
			`nas.local. 120 HINFO "a" "b"`, "files.local. 120 CNAME nas.local.",
		),
	)...)
}

func TestOneDecisionCoversEveryWayToAsk(t *testing.T) {
	for name, rule := range map[string]bridge.Rule{
		"allow lists": {Clients: guests, Services: []string{"_ipp._tcp", "_ipps._tcp"}, Instances: []string{"?"}},
		"deny lists":  {Clients: guests, DenyServices: []string{"_smb._tcp", "_ssh._tcp"}, DenyInstances: []string{"pay*[1*]"}},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.configure(func(_ *bridge.Config, z *bridge.Zone) {
					z.Rules = []bridge.Rule{rule, {Clients: prefixes("192.168.1.0/24")}}
				})
				w.household()
				staff, guest := w.client, clientAt("192.168.30.5")
				w.client = guest
				w.dig("host.iot.example A").is("host.iot.example. 10 A 10.0.0.9").within(300 * ms) // even cold

				for _, q := range []string{
					"_smb._tcp.iot.example PTR", "_x._sub._smb._tcp.iot.example PTR", "NAS._smb._tcp.iot.example SRV", "NAS._smb._tcp.iot.example ANY",
					"Admin._ssh._tcp.iot.example TXT", "Payroll[1/2]._ipp._tcp.iot.example TXT", "payroll.iot.example A", "nas.iot.example A",
					"nas.iot.example ANY", "nas.iot.example HINFO", "files.iot.example A", "8.0.0.10.in-addr.arpa PTR", "nas.iot.example NSEC",
				} {
					w.client = staff
					if len(w.dig(q).Answer) == 0 {
						w.Errorf("%s: nothing for staff either", q)
					}
					w.client = guest
					w.dig(q).is()
					w.subscribe(q).has()
				}
				w.dig(browse).is(listed).adds(
					"P._ipp._tcp.iot.example. 10 SRV 0 0 631 host.iot.example.", `P._ipp._tcp.iot.example. 10 TXT "rp=ipp/print"`, "host.iot.example. 10 A 10.0.0.9")
				w.dig("_universal._sub._ipp._tcp.iot.example PTR").is("_universal._sub._ipp._tcp.iot.example. 10 PTR P._ipp._tcp.iot.example.")
				w.dig("_services._dns-sd._udp.iot.example PTR").is("_services._dns-sd._udp.iot.example. 10 PTR _ipp._tcp.iot.example.")
				w.dig("9.0.0.10.in-addr.arpa PTR").is("9.0.0.10.in-addr.arpa. 10 PTR host.iot.example.")

				w.client = clientAt("192.168.99.5") // no rule matches
				w.dig(browse).is().within(0)
				w.dig("host.iot.example A").is().within(0)
				w.dig("b._dns-sd._udp.iot.example PTR").is()
			})
		})
	}
}

func TestAHiddenRecordCannotBeReconfirmed(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: guests, Services: []string{"_ipp._tcp"}}}
		})
		w.household().Announce()
		w.pass(second)
		for _, text := range []string{
			"NAS._smb._tcp.iot.example. 0 SRV 0 0 631 nas.iot.example.", "nas.iot.example. 0 A 10.0.0.8", "_ipp._tcp.iot.example. 0 PTR NAS._smb._tcp.iot.example.",
		} {
			if err := w.bridge.Reconfirm(simnet.Record(text), clientAt("192.168.30.5")); err != nil {
				w.Fatal(err)
			}
		}
		w.pass(time.Minute)
		if len(w.network.Queries()) > 0 {
			w.Error("the link was asked")
		}
	})
}

func TestAHostIsVisibleOnlyWhileItsServiceIs(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: guests, Services: []string{"_ipp._tcp"}}}
		})
		device := w.household()
		w.client = clientAt("192.168.30.5")
		address := w.subscribe("host.iot.example A")
		w.pass(time.Hour)
		address.saw(1)
		device.Goodbye(printer()[:3]...)
		w.pass(second)
		address.has()
	})
}

func TestANewConfigurationAppliesToLiveSubscriptions(t *testing.T) {
	simulate(t, func(w *world) {
		w.household()
		w.client = clientAt("192.168.30.5")
		printers, shares := w.subscribe("P._ipp._tcp.iot.example ANY"), w.subscribe("_smb._tcp.iot.example PTR")
		w.pass(20 * second)
		w.dig("_smb._tcp.iot.example PTR").is("_smb._tcp.iot.example. 10 PTR NAS._smb._tcp.iot.example.")
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: guests, Services: []string{"_ipp._tcp"}}}
		})
		shares.has()
		w.dig("_smb._tcp.iot.example PTR").is()
		w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Rules = nil })
		shares.saw(3)
		printers.saw(2)

		w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Domain = wire.MustName("renamed.example") })
		printers.has()
		if !errors.Is(printers.last.Err, lookup.ErrNotAuthoritative) {
			w.Errorf("the subscription ended with %v", printers.last.Err)
		}
	})
}

func TestASubnetIsBoundByTheRulesForItsParts(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: prefixes("192.168.1.128/25"), Services: []string{"_ipp._tcp"}}, {Clients: prefixes("192.168.0.0/16")}}
		})
		w.household()
		w.dig("_smb._tcp.iot.example PTR").is("_smb._tcp.iot.example. 10 PTR NAS._smb._tcp.iot.example.")
		w.client.Subnet = prefixes("192.168.1.0/24")[0]
		w.dig("_smb._tcp.iot.example PTR").is()
		w.dig("P._ipp._tcp.iot.example SRV").adds("host.iot.example. 10 A 10.0.0.9")
	})
}

func TestARestrictedClientResolvesItsHostWhateverCameBefore(t *testing.T) {
	const address = "host.iot.example. 10 A 10.0.0.9"
	simulate(t, func(w *world) {
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Clients: guests, DenyServices: []string{"_smb._tcp"}}, {Clients: prefixes("192.168.1.0/24")}}
		})
		device := w.household()
		w.dig("host.iot.example A").is(address)
		w.pass(5 * second)
		w.client = clientAt("192.168.30.5")
		w.dig("host.iot.example A").is(address)

		device.Set(slices.Delete(printer(), 3, 4)...) // it does not list its types
		w.pass(2 * time.Hour)
		w.dig(browse).is(listed)
		w.pass(20 * second)
		w.dig("host.iot.example A").is(address)
	})
}
