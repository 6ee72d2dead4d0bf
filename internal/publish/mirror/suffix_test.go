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

func TestASuffixIsInEveryNameThatPeopleSee(t *testing.T) {
	simulate(t, func(h *house) {
		h.types, h.suffix = []string{"_ipp._tcp", "_googlecast._tcp"}, "Old Mill"
		cast := simnet.Service("C", "_googlecast._tcp", "tv", "10.0.0.8")
		cast[2] = wire.NewTXT(cast[2].Name, 4500, "md=TV", "fn=Living Room")
		h.links["a"].Device(simnet.Quirks{}, cast...)
		h.links["a"].Device(simnet.Quirks{}, printerWithTXT("10.0.0.9", "adminurl=http://host.local.:80/", "fn=x")...)
		h.proxy("a>b")
		pass(5 * second)
		h.expect("b", []uint16{dns.TypeSRV, dns.TypeTXT, dns.TypeA},
			`C (Old Mill)._googlecast._tcp.local. "md=TV" "fn=Living Room (Old Mill)"`,
			"C (Old Mill)._googlecast._tcp.local. 0 0 631 tv-old-mill.local.",
			`P (Old Mill)._ipp._tcp.local. "adminurl=http://host-old-mill.local.:80/" "fn=x"`,
			"P (Old Mill)._ipp._tcp.local. 0 0 631 host-old-mill.local.",
			"host-old-mill.local. 10.0.0.9", "tv-old-mill.local. 10.0.0.8")
	})
}

func TestAURLOfASuffixedCopyNeverLeadsToALocalDevice(t *testing.T) {
	simulate(t, func(h *house) {
		h.suffix = "parents"
		h.links["a"].Device(simnet.Quirks{}, printerWithTXT("10.0.0.9", "adminurl=http://NAS.local.:631/", "help=http://nas.example/")...)
		h.proxy("a>b")
		pass(5 * second)
		h.expect("b", []uint16{dns.TypeTXT}, `P (parents)._ipp._tcp.local. "adminurl=http://NAS-parents.local.:631/" "help=http://nas.example/"`)
	})
}

func TestOnlyTheSuffixedNameFindsADevice(t *testing.T) {
	simulate(t, func(h *house) {
		h.types, h.hosts, h.suffix = []string{"_device-info._tcp"}, []string{"nas"}, "parents"
		h.links["a"].Device(simnet.Quirks{}, simnet.Records("nas.local. 120 A 10.0.0.5", "pi.local. 120 A 10.0.0.6",
			`nas._device-info._tcp.local. 4500 TXT "model=Xserve"`)...)
		local := h.links["b"].Device(simnet.Quirks{}, simnet.Record("nas.local. 120 A 10.2.0.5"))
		h.proxy("a>b")
		local.Announce()
		pass(5 * second)
		local.Goodbye()
		pass(20 * second)
		askInVain := func() {
			for _, name := range []string{"nas.local.", "pi-parents.local.", "-parents.local.", "nas._device-info._tcp.local."} {
				h.ask(phone, name, dns.TypeANY)
			}
			pass(20 * second)
		}
		askInVain()
		h.expect("b", everything)
		h.ask(phone, "NAS-Parents.local.", dns.TypeA)
		h.ask(phone, "nas (parents)._device-info._tcp.local.", dns.TypeTXT)
		askInVain()
		want := []string{`nas (parents)._device-info._tcp.local. "model=Xserve"`, "nas-parents.local. 10.0.0.5"}
		if got := h.cache("b", everything...); !slices.EqualFunc(got, want, strings.EqualFold) {
			h.Errorf("got %q", got)
		}
	})
}

func TestALongNameMakesRoomForTheSuffix(t *testing.T) {
	simulate(t, func(h *house) {
		h.suffix = "parents"
		long := strings.Repeat("é", 31)
		h.links["a"].Device(simnet.Quirks{}, simnet.Printer(long, strings.Repeat("h", 63), "10.0.0.9")...)
		p := h.proxy("a>b")
		pass(5 * second)
		h.expect("b", []uint16{dns.TypeA}, strings.Repeat("h", 55)+"-parents.local. 10.0.0.9")
		if label, _ := p.mirrors["b"].Copies()[0].Local.Cut(); label != strings.Repeat("é", 26)+" (parents)" {
			h.Errorf("the name is %q", label)
		}
	})
}

func TestAClashOnTheSuffixedNameRenames(t *testing.T) {
	simulate(t, func(h *house) {
		h.suffix = "parents"
		h.links["a"].Device(simnet.Quirks{}, printer...)
		rival := h.realDeviceOnB(simnet.Printer(`P\ \(parents\)`, "host-parents", "10.2.0.9"))
		h.remote = "a"
		h.proxy("a>b")
		pass(10 * second)
		h.expect("b", reachable, "P (parents 2)._ipp._tcp.local. 0 0 631 host-parents-2.local.", "P (parents)._ipp._tcp.local. 0 0 631 host-parents.local.",
			"host-parents-2.local. 10.0.0.9", "host-parents.local. 10.2.0.9")
		rival.Close()
		pass(15 * second)
		h.expect("b", reachable, "P (parents)._ipp._tcp.local. 0 0 631 host-parents.local.", "host-parents.local. 10.0.0.9")
	})
}

func TestASuffixChanges(t *testing.T) {
	changes := map[string]func(*house, *proxy) *proxy{
		"reload": func(h *house, p *proxy) *proxy {
			config := p.configs["b"]
			config.Feeds = slices.Clone(config.Feeds)
			config.Feeds[0].Suffix = h.suffix
			p.mirrors["b"].Update(config)
			return p
		},
		"handover": func(h *house, p *proxy) *proxy {
			p.handOver()
			return h.proxy("a>b")
		},
	}
	for title, change := range changes {
		t.Run(title, func(t *testing.T) {
			simulate(t, func(h *house) {
				h.kept = new(keeper)
				h.links["a"].Device(simnet.Quirks{}, printer...)
				h.realPrinterOnB()
				p := h.proxy("a>b")
				pass(time.Minute)
				former := "a"
				for _, step := range []struct{ suffix, shown string }{{"x", "x"}, {"x", "x"}, {"y", "y"}, {"", "a"}} {
					h.listen("b")
					h.suffix = step.suffix
					p = change(h, p)
					pass(30 * second)
					var want []string
					if step.shown != former {
						want = []string{"-_ipp._tcp.local. P (" + former + ")._ipp._tcp.local."}
					}
					gone := slices.DeleteFunc(h.goodbyes(), func(line string) bool { return strings.HasPrefix(line, "-_services") })
					if !slices.Equal(gone, want) {
						h.Errorf("with %q, goodbyes for %q", step.suffix, gone)
					}
					h.expect("b", reachable, "P ("+step.shown+")._ipp._tcp.local. 0 0 631 host-"+step.shown+".local.",
						"P._ipp._tcp.local. 0 0 631 host.local.", "host-"+step.shown+".local. 10.0.0.9", "host.local. 10.2.0.9")
					former = step.shown
				}
			})
		})
	}
}

func TestASuffixGrowsNoNames(t *testing.T) {
	simulate(t, func(h *house) {
		h.suffix = "far"
		h.links["a"].Device(simnet.Quirks{}, printer...)
		h.proxy("a>b", "b>a")
		h.proxy("a>b", "b>a")
		pass(5 * time.Minute)
		h.expect("a", []uint16{dns.TypeA}, "host.local. 10.0.0.9")
		h.expect("b", reachable, "P (far)._ipp._tcp.local. 0 0 631 host-far.local.", "host-far.local. 10.0.0.9")
	})
}

func TestAServiceFollowsTheSuffixOfItsHostInAnotherZone(t *testing.T) {
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, printer[0], simnet.Record("P._ipp._tcp.local. 120 SRV 0 0 631 host.c.example."), printer[2])
		h.links["c"].Device(simnet.Quirks{}, printer[4])
		p := h.proxy("a>b", "c>b")
		pass(time.Minute)
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host.local.", "host.local. 10.0.0.9")
		config := p.configs["b"]
		config.Feeds = slices.Clone(config.Feeds)
		config.Feeds[1].Suffix = "x"
		p.mirrors["b"].Update(config)
		pass(30 * second)
		h.expect("b", reachable, "P._ipp._tcp.local. 0 0 631 host-x.local.", "host-x.local. 10.0.0.9")
	})
}
