package bridge_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// Each test here is one kind of fault that real devices have.

func (w *world) inject(packet string) {
	w.network.Inject(mdns.Packet{Data: simnet.Hex(packet), From: netip.MustParseAddrPort("10.0.0.77:5353")})
	w.pass(0)
}

func TestDeviceWithAnUnparsableRecordAndEmptyTXT(t *testing.T) {
	simulate(t, func(w *world) {
		w.inject(`0000 8400 0000 0005 0000 0000
			04'host' 05'local' 00 002f 8001 00000078 000a c00c 0000 0004 00000008
			04'_ipp' 04'_tcp' c011 000c 0001 00001194 0004 01'P' c02c
			c042 0021 8001 00000078 0008 0000 0000 0277 c00c
			c042 0010 8001 00001194 0000
			c00c 0001 8001 00000078 0004 0a000009`)
		// The address is the record's, though 10.0.0.77 sent it, as a sleep proxy does.
		w.dig(browse).is(listed).adds("P._ipp._tcp.iot.example. 10 SRV 0 0 631 host.iot.example.", `P._ipp._tcp.iot.example. 10 TXT ""`, "host.iot.example. 10 A 10.0.0.9")
		if got := w.subscribe("P._ipp._tcp.iot.example TXT").last.Changes[0].Data; got != "\x00" || w.link.Stats().BadRecords != 1 {
			w.Errorf("TXT is %q; %+v", got, w.link.Stats())
		}
	})
}

func TestDeviceWhosePacketEndsEarly(t *testing.T) {
	simulate(t, func(w *world) {
		w.inject("0000 8400 0000 0009 0000 0000 04'host' 05'local' 00 0001 8001 00000078 0004 0a000009 c00c 0010 8001 00000078 00ff 01")
		w.dig("host.iot.example A").is("host.iot.example. 10 A 10.0.0.9")
	})
}

func TestDeviceWithOddLabels(t *testing.T) {
	for _, instance := range []string{`Room\0322\.1\032\\\032Caf\195\169`, "two.labels", `\000\255\027`, "_underscore", "*", strings.Repeat("x", 63)} {
		simulate(t, func(w *world) {
			const serviceType, host = "_sixteen-characte._tcp", `\208\191\209\128\208\184`
			device := w.device(simnet.Service(instance, serviceType, host, "10.0.0.9")...)
			name := instance + "." + serviceType + ".iot.example."
			list := w.subscribe(serviceType + ".iot.example PTR")
			srv := name + " 10 SRV 0 0 631 " + host + ".iot.example."
			w.dig(name + " SRV").is(srv).adds(host + ".iot.example. 10 A 10.0.0.9")
			w.pass(second)
			list.has(serviceType + ".iot.example. 4500 PTR " + name)
			device.Unplug()
			if err := w.bridge.Reconfirm(simnet.Record(srv), w.client); err != nil {
				w.Fatal(err)
			}
			w.pass(5 * second)
			list.has()
		})
	}
}

func TestDeviceWhoseNameOutgrowsTheDomain(t *testing.T) {
	simulate(t, func(w *world) {
		long := strings.Repeat(strings.Repeat("x", 58)+".", 4)
		w.device(append(printer(), simnet.Printer(long[:len(long)-1], "host")...)...)
		w.dig(browse).is(listed)
	})
}

func TestDeviceThatFlushesSharedRecords(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(printer()...)
		list := w.subscribe(browse)
		w.pass(20 * second)
		w.network.Device(simnet.Quirks{FlushesPTRs: true}, simnet.Printer("Q", "other", "10.0.0.8")...).Announce()
		w.pass(5 * second)
		list.has(pushed, "_ipp._tcp.iot.example. 4500 PTR Q._ipp._tcp.iot.example.")
		list.saw(2)
	})
}

func TestOddResponders(t *testing.T) {
	tiny := printer()
	for i := range tiny {
		tiny[i].TTL = 5
	}
	selfHosted := simnet.Printer("P", "P._ipp._tcp", "10.0.0.9")
	for name, test := range map[string]struct {
		quirks     simnet.Quirks
		records    []wire.Record
		host       string
		within     time.Duration
		maxQueries int
	}{
		"no additional records":   {simnet.Quirks{NoAdditionals: true}, printer(), "host", 300 * ms, 100},
		"only additional records": {simnet.Quirks{NoAddressAnswers: true}, printer(), "host", 300 * ms, 150},
		"only PTR answers":        {simnet.Quirks{OnlyPTRAnswers: true}, printer(), "host", 300 * ms, 250},
		"picky":                   {simnet.Quirks{Picky: true}, simnet.Printer("P", "HoSt", "10.0.0.9"), "host", 300 * ms, 250},
		"picky and terse":         {simnet.Quirks{Picky: true, NoAdditionals: true}, simnet.Printer("P", "HoSt", "10.0.0.9"), "host", wait, 300},
		"tiny TTL":                {simnet.Quirks{}, tiny, "host", 300 * ms, 3600 / 2},
		"its own host":            {simnet.Quirks{}, selfHosted, "P._ipp._tcp", 300 * ms, 100},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.network.Device(test.quirks, test.records...)
				if got := w.dig(browse).within(test.within); len(got.Answer) != 1 {
					w.Fatalf("browse: %v", got)
				}
				for _, q := range []string{"p._ipp._tcp.iot.example SRV", "p._ipp._tcp.iot.example TXT", test.host + ".iot.example A"} {
					if got := w.dig(q).within(300 * ms); len(got.Answer) != 1 {
						w.Errorf("%s: %v", q, got)
					}
				}
				list, address := w.subscribe(browse), w.subscribe(test.host+".iot.example A")
				w.pass(time.Hour)
				list.saw(1)
				address.saw(1)
				if queries := w.network.Queries(); len(queries) > test.maxQueries {
					w.Errorf("%d queries in an hour", len(queries))
				}
			})
		})
	}
}

func TestAnAddressAloneIsRefreshedThroughItsSRV(t *testing.T) {
	simulate(t, func(w *world) {
		w.network.Device(simnet.Quirks{NoAddressAnswers: true}, printer()...).Announce()
		address := w.subscribe("host.iot.example A")
		w.pass(time.Hour)
		address.saw(1)
	})
}

func TestAPickyResponderAmongOtherQuestions(t *testing.T) {
	simulate(t, func(w *world) {
		w.network.Device(simnet.Quirks{Picky: true}, printer()...)
		w.subscribe("_http._tcp.iot.example PTR")
		w.subscribe("_ssh._tcp.iot.example PTR")
		w.dig("_IPP._TCP.iot.example PTR").is("_IPP._TCP.iot.example. 10 PTR P._ipp._tcp.iot.example.")
	})
}

func TestDeviceWithJunkTargets(t *testing.T) {
	for _, keepUnusable := range []bool{false, true} {
		simulate(t, func(w *world) {
			w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.KeepUnusable = keepUnusable })
			w.device(append(printer(), simnet.Records(
				"V._miio._udp.local. 120 SRV 0 0 1 vacuum.", "W._miio._udp.local. 120 SRV 0 0 1 .", `V._miio._udp.local. 120 TXT "a=b"`,
				"_services._dns-sd._udp.local. 4500 PTR _services._dns-sd._udp.local.", "_services._dns-sd._udp.local. 4500 PTR x.http.tcp.local.",
				"_services._dns-sd._udp.local. 4500 PTR _ssh._tcp.", "_ipp._tcp.local. 4500 PTR _ipp._tcp.local.",
				"_ipp._tcp.local. 4500 PTR host.local.", "_ipp._tcp.local. 4500 PTR X._ipp._tcp.",
			)...)...)
			w.dig("_services._dns-sd._udp.iot.example PTR").is("_services._dns-sd._udp.iot.example. 10 PTR _ipp._tcp.iot.example.")
			w.dig(browse).is(listed)
			w.dig("V._miio._udp.iot.example ANY").is(`V._miio._udp.iot.example. 10 TXT "a=b"`)
			w.dig("W._miio._udp.iot.example SRV").is()
		})
	}
}

func TestPrintServerWithManyQueues(t *testing.T) {
	for _, quirks := range []simnet.Quirks{{}, {NoAdditionals: true}} {
		simulate(t, func(w *world) {
			var records []wire.Record
			for i := range 2000 {
				records = append(records, simnet.Printer(fmt.Sprint("Queue-", i), "server", "10.0.0.9")...)
			}
			w.network.Device(quirks, records...)
			if !quirks.NoAdditionals {
				if got := w.dig(browse).within(300 * ms); len(got.Answer) != 2000 || got.Truncated {
					w.Errorf("%d queues in the answer", len(got.Answer))
				}
			}
			list := w.subscribe(browse)
			w.pass(10 * time.Minute)
			list.saw(2000)
		})
	}
}

func TestDeviceWhoseNSECListsWhatItLacks(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(printer()...).Announce(append(printer(), simnet.Record("host.local. 4500 NSEC host.local. AAAA"))...)
		w.pass(10 * time.Minute)
		w.dig("host.iot.example A").is("host.iot.example. 10 A 10.0.0.9")
	})
}

func TestDeviceThatReturnsUnannounced(t *testing.T) {
	simulate(t, func(w *world) {
		device := w.device(printer()...)
		list := w.subscribe(browse)
		w.pass(second)
		device.Set()
		w.pass(37 * time.Minute)
		list.has()
		device.Set(printer()...)
		w.dig(browse).is(listed).within(300 * ms)
		list.has(pushed)
	})
}

func TestDeviceThatSaysGoodbyeToASharedType(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(printer()...)
		leaves, types := w.device(simnet.Printer("Q", "other", "10.0.0.8")...), w.subscribe("_services._dns-sd._udp.iot.example PTR")
		w.pass(time.Minute)
		leaves.Goodbye()
		w.pass(time.Minute)
		types.saw(1)
	})
}

func TestDeviceThatFillsAListWithJunk(t *testing.T) {
	simulate(t, func(w *world) {
		w.link.SetLimits(mdns.Limits{NameRecords: 50})
		for i := range 50 {
			w.device().Announce(simnet.Record(fmt.Sprintf("_ipp._tcp.local. 2000000000 PTR junk%d._ipp._tcp.local.", i)))
		}
		w.pass(time.Minute)
		w.device(printer()...)
		w.dig(browse).is(listed)
		w.pass(4 * time.Hour)
		if w.link.Stats().Records != 0 {
			w.Errorf("%+v", w.link.Stats())
		}
	})
}

func TestAnAddressIsConfirmedThroughAnyOfItsServices(t *testing.T) {
	simulate(t, func(w *world) {
		device := w.network.Device(simnet.Quirks{NoAddressAnswers: true}, printer()...)
		device.Announce(append(simnet.Service("Stopped", "_ssh._tcp", "host"), printer()...)...)
		list := w.subscribe(browse)
		w.pass(20 * second)
		if err := w.bridge.Reconfirm(simnet.Record("host.iot.example. 0 A 10.0.0.9"), w.client); err != nil {
			w.Fatal(err)
		}
		w.pass(10 * second)
		list.saw(1)
	})
}

func TestDeviceCannotDelegateOrSign(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(simnet.Records(
			"odd.local. 120 A 10.0.0.6", "odd.local. 120 NS ns.example.",
			"odd.local. 120 RRSIG A 13 2 120 20300101000000 20200101000000 1 local. AAAA",
		)...)
		w.dig("odd.iot.example ANY").is("odd.iot.example. 10 A 10.0.0.6")
		w.subscribe("odd.iot.example ANY").has("odd.iot.example. 120 A 10.0.0.6")
	})
}

func TestDeviceThatIsPickyAboutCaseIsMerged(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(c *bridge.Config, z *bridge.Zone) {
			c.Merges = []bridge.Merge{{Domain: wire.MustName("all.example"), From: []wire.Name{z.Domain}}}
		})
		w.network.Device(simnet.Quirks{Picky: true}, append(printer(), simnet.Record("_CAFE._sub._ipp._tcp.local. 4500 PTR P._ipp._tcp.local."))...)
		const list = "_CAFE._sub._ipp._tcp.all.example. "
		w.dig(list + "PTR").is(list + "10 PTR P._ipp._tcp.iot.example.")
	})
}

func TestDeviceThatDiedLeavesAMergedTypeListOnRequest(t *testing.T) {
	simulate(t, func(w *world) {
		w.configure(func(c *bridge.Config, z *bridge.Zone) {
			c.Merges = []bridge.Merge{{Domain: wire.MustName("all.example"), From: []wire.Name{z.Domain}}}
		})
		const types, printers = "_services._dns-sd._udp.all.example. ", "4500 PTR _ipp._tcp.all.example."
		device, s := w.device(printer()...), w.subscribe(types+"PTR")
		w.pass(time.Minute)
		s.has(types + printers)
		device.Unplug()
		if err := w.bridge.Reconfirm(simnet.Record(types+printers), w.client); err != nil {
			w.Fatal(err)
		}
		w.pass(5 * second)
		s.has()
	})
}
