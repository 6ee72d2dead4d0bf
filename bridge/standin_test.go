package bridge_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

func standIn(addr string) bridge.Rule { return bridge.Rule{StandIn: netip.MustParseAddr(addr)} }

func TestAStandInReplacesAHostsAddresses(t *testing.T) {
	simulate(t, func(w *world) {
		w.withFirewall()
		w.shareWithGuest(bridge.Rule{Services: []string{"_ipp._tcp"}}, standIn("192.168.1.1"))
		box := w.device(simnet.Service("Bridge", "_hap._tcp", "box", "10.0.0.6", "10.0.0.7", "169.254.0.6", "fd00::6")...)
		w.dig("box.iot.example A").is("box.iot.example. 10 A 192.168.1.1")
		w.dig("box.iot.example AAAA").is()
		w.dig("Bridge._hap._tcp.iot.example SRV").adds("box.iot.example. 10 A 192.168.1.1")

		s := w.subscribe("box.iot.example A")
		w.shareWithGuest(standIn("192.168.1.2"))
		w.pass(time.Second)
		s.has("box.iot.example. 120 A 192.168.1.2")
		box.Goodbye()
		w.pass(3 * time.Second)
		s.has()
	})
}

func TestAStandInShowsNoHostThatWouldBeHidden(t *testing.T) {
	simulate(t, func(w *world) {
		w.withFirewall()
		rule := standIn("192.168.1.1")
		rule.DenyDevices = []string{"10.0.0.7", "192.168.1.1"}
		w.shareWithGuest(rule)
		hosts := map[string]string{"denied": "10.0.0.7", "machine": "10.0.0.1", "near": "169.254.0.6", "six": "fd00::6", "wpad": "10.0.0.8", "everyone": "10.0.0.255"}
		records := simnet.Printer("box", "box", "10.0.0.6")
		for host, addr := range hosts {
			records = slices.Concat(records, simnet.Printer(host, host, addr))
		}
		w.device(records...)
		s := w.subscribe("_ipp._tcp.iot.example PTR")
		w.pass(10 * time.Second)
		s.has("_ipp._tcp.iot.example. 4500 PTR box._ipp._tcp.iot.example.")
		for host := range hosts {
			w.dig(host + ".iot.example A").is()
		}
		w.dig("box.iot.example A").is("box.iot.example. 10 A 192.168.1.1")
	})
}

func TestOnlyADeclaredHostOnThisMachineGetsAStandIn(t *testing.T) {
	simulate(t, func(w *world) {
		w.withFirewall()
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.HasOwnHosts, z.SpeltHosts = true, map[string][]string{"": {"cups"}}
		})
		w.shareWithGuest(standIn("192.168.1.1"))
		w.device(slices.Concat(simnet.Printer("Declared", "cups", "10.0.0.1"), simnet.Printer("Other", "machine", "10.0.0.1"))...)
		s := w.subscribe(browse)
		w.pass(10 * second)
		s.has("_ipp._tcp.iot.example. 4500 PTR Declared._ipp._tcp.iot.example.")
	})
}
