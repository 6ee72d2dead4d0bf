package mirror_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

func printerWithTXT(address string, texts ...string) []wire.Record {
	records := simnet.Printer("P", "host", address)
	records[2] = wire.NewTXT(records[2].Name, records[2].TTL, texts...)
	return records
}

func TestARemoteDeviceWithALocalOnesRecordsIsShown(t *testing.T) {
	for _, txt := range []string{"", "fn=Living Room"} {
		simulate(t, func(h *house) {
			h.remote = "a"
			h.links["a"].Device(simnet.Quirks{}, printerWithTXT("10.0.0.9", txt)...)
			h.realDeviceOnB(printerWithTXT("10.2.0.9", txt))
			h.proxy("a>b")
			pass(10 * second)
			h.expect("b", reachable, "P (a)._ipp._tcp.local. 0 0 631 host-a.local.", "P._ipp._tcp.local. 0 0 631 host.local.",
				"host-a.local. 10.0.0.9", "host.local. 10.2.0.9")
			pass(10 * time.Minute)
			if gone := h.goodbyes(); len(gone) > 0 {
				h.Errorf("goodbyes for %q", gone)
			}
		})
	}
}

func TestARemoteTwinIsListedOnce(t *testing.T) {
	const uuid = "UUID=e3248000-80ce-11db-8000-30055c773bcf"
	for title, legs := range map[string][2][]wire.Record{
		"by its identity": {printerWithTXT("10.0.0.9", uuid), printerWithTXT("10.2.0.9", uuid)},
		"by its address":  {printer, printer},
		"by one address":  {printer, simnet.Printer("P", "host", "10.0.0.9", "10.2.0.9")},
	} {
		for _, quirks := range []simnet.Quirks{{}, {NoAdditionals: true}} {
			simulate(t, func(h *house) {
				h.remote = "a"
				h.links["a"].Device(simnet.Quirks{}, legs[0]...)
				h.links["b"].Device(quirks, legs[1]...)
				h.proxy("a>b")
				pass(10 * time.Minute)
				said := h.said("b", dns.TypeSRV)
				if len(said) == 0 || slices.ContainsFunc(said, func(line string) bool { return strings.Contains(line, "(a)") }) {
					h.Errorf("%s, %+v: said %q", title, quirks, slices.Compact(said))
				}
			})
		}
	}
}

func TestAPairsCopyOfARemoteDeviceIsNoRival(t *testing.T) {
	simulate(t, func(h *house) {
		h.remote = "a"
		h.links["a"].Device(simnet.Quirks{}, printer...)
		h.proxy("a>b")
		pass(time.Minute)
		h.proxy("a>b")
		pass(5 * time.Minute)
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
	})
}
