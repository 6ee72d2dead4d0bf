package mirror_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

var neighbour = netip.MustParseAddrPort("10.255.9.66:5353")

// keepDoing calls act at a rate until the test ends.
func (h *house) keepDoing(perSecond int, act func(n int)) {
	var isOver atomic.Bool
	done := make(chan struct{})
	h.Cleanup(func() {
		isOver.Store(true)
		<-done
	})
	go func() {
		defer close(done)
		for n := 0; !isOver.Load(); n++ {
			act(n)
			time.Sleep(second / time.Duration(perSecond))
		}
	}()
}

// timeAnswer returns how long it takes until from has been sent all of names.
func (h *house) timeAnswer(from netip.AddrPort, name string, rrtype uint16, names ...string) time.Duration {
	h.listen("b")
	began := time.Now()
	h.ask(from, name, rrtype)
	for len(names) > 0 && time.Since(began) < 6*second {
		pass(10 * time.Millisecond)
		for _, sent := range h.listen("b") {
			if sent.To == from || !sent.To.IsValid() && from.Port() == 5353 {
				names = slices.DeleteFunc(names, func(name string) bool { return strings.Contains(fmt.Sprint(sent.Msg.Answer), name) })
			}
		}
	}
	return time.Since(began)
}

func queues(n int) (records []wire.Record) {
	for i := range n {
		records = append(records, simnet.Printer(fmt.Sprint("Queue", i), "server", "10.0.0.66")...)
	}
	return records
}

// replaceServices has one device replace 500 a second.
func (h *house) replaceServices(host func(n int) (name, address string), sayGoodbye bool) {
	device := h.links["a"].Device(simnet.Quirks{})
	service := func(n int) []wire.Record {
		name, address := host(n)
		return simnet.Printer(fmt.Sprint("Junk", n), name, address)
	}
	h.keepDoing(500, func(n int) {
		device.Announce(service(n)...)
		if sayGoodbye && n >= 500 {
			device.Goodbye(service(n - 500)[:3]...)
		}
	})
}

var neighbours = map[string]func(*house){
	"one-shot browses": func(h *house) {
		h.keepDoing(400, func(int) { h.ask(netip.AddrPortFrom(neighbour.Addr(), 40000), "_ipp._tcp.local.", dns.TypePTR) })
	},
	"absent hosts": func(h *house) {
		h.keepDoing(400, func(n int) { h.ask(neighbour, fmt.Sprintf("absent%d.local.", n), dns.TypeA) })
	},
	"absent types": func(h *house) {
		h.keepDoing(400, func(n int) { h.ask(neighbour, fmt.Sprintf("_absent%d._tcp.local.", n), dns.TypePTR) })
	},
	"a device that replaces its services": func(h *house) {
		h.replaceServices(func(int) (string, string) { return "junk", "10.0.0.66" }, true)
	},
	"a device that invents hosts": func(h *house) {
		h.replaceServices(func(n int) (string, string) { return fmt.Sprint("junk", n), fmt.Sprintf("10.%d.%d.7", n/250, n%250) }, false)
	},
	"a print server": func(h *house) { h.links["a"].Device(simnet.Quirks{}, queues(1500)...).Announce() },
	"a server on both links": func(h *house) {
		var records []wire.Record
		for i := range 16 {
			records = append(records, simnet.Service("Server", fmt.Sprintf("_s%d._tcp", i), "server", "10.0.0.66")...)
		}
		h.links["b"].Device(simnet.Quirks{}, records...)
		h.links["a"].Device(simnet.Quirks{}, records...).Announce()
	},
}

func TestNoNeighbourSpoilsAQuietClient(t *testing.T) {
	five := []string{"P0.", "P1.", "P2.", "P3.", "P4."}
	for title, beNoisy := range neighbours {
		t.Run(title, func(t *testing.T) {
			t.Parallel()
			simulate(t, func(h *house) {
				h.types, h.hosts = []string{dnssd.AllTypes}, []string{"*"}
				h.links["a"].Device(simnet.Quirks{}, manyPrinters(5)...)
				h.links["a"].Device(simnet.Quirks{}, simnet.Record("nas.local. 120 A 10.0.0.8"))
				h.proxy("a>b")
				pass(5 * second)
				beNoisy(h)
				pass(3 * second)
				if took := h.timeAnswer(oneShot, "nas.local.", dns.TypeA, "10.0.0.8"); took > 1200*time.Millisecond {
					h.Errorf("a first lookup took %v", took)
				}
				newcomer := simnet.Printer("Fresh", "fresh", "10.0.1.251")
				h.links["a"].Device(simnet.Quirks{}, newcomer...).Announce(newcomer[0])
				if took := h.timeAnswer(phone, "_none._tcp.local.", dns.TypePTR, "Fresh."); took > 2*second {
					h.Errorf("a new printer took %v", took)
				}
				for _, from := range []netip.AddrPort{oneShot, phone} {
					if took := h.timeAnswer(from, "_ipp._tcp.local.", dns.TypePTR, slices.Clone(five)...); took > 300*time.Millisecond {
						h.Errorf("a browse from %v took %v", from, took)
					}
				}
			})
		})
	}
}

func TestAbsentNamesEndNobodysBrowse(t *testing.T) {
	for _, from := range []netip.AddrPort{neighbour, phone} {
		simulate(t, func(h *house) {
			h.types, h.hosts = []string{dnssd.AllTypes}, []string{"*"}
			h.proxy("a>b")
			h.browse("_smb._tcp.local.")
			for i := range 600 {
				h.ask(from, fmt.Sprintf("absent%d.local.", i), dns.TypeA)
				pass(time.Millisecond)
			}
			h.links["a"].Device(simnet.Quirks{}, unlistedNAS("_smb._tcp")...)
			pass(10 * second)
			h.expect("b", reachable, "NAS._smb._tcp.local. 0 0 631 nas.local.", "nas.local. 10.0.0.8")
		})
	}
}

func TestADeviceThatFillsTheCacheLocksNoOtherOut(t *testing.T) {
	for _, limits := range []mdns.Limits{{Records: 500}, {Bytes: 30_000}, {NameRecords: 100}, {NameBytes: 5000}} {
		simulate(t, func(h *house) {
			h.types = []string{dnssd.AllTypes}
			h.proxy("a>b").links["a"].SetLimits(limits)
			h.links["a"].Device(simnet.Quirks{}, queues(300)...).Announce()
			pass(5 * second)
			h.links["a"].Device(simnet.Quirks{}, printer...).Announce()
			pass(3 * second)
			if !slices.Contains(h.cache("b", dns.TypePTR), "_ipp._tcp.local. P._ipp._tcp.local.") {
				h.Errorf("with %+v, the printer is missing", limits)
			}
		})
	}
}

func (h *house) junkTypes(tag string) {
	for i := range 600 {
		h.ask(neighbour, fmt.Sprintf("_%s%d._tcp.local.", tag, i), dns.TypePTR)
		pass(time.Millisecond)
	}
}

func TestNobodyCanLoseAnothersBrowse(t *testing.T) {
	simulate(t, func(h *house) {
		h.types = []string{dnssd.AllTypes}
		h.proxy("a>b")
		h.browse("_smb._tcp.local.")
		pass(second)
		h.ask(neighbour, "_smb._tcp.local.", dns.TypePTR)
		h.junkTypes("j")
		h.links["a"].Device(simnet.Quirks{}, unlistedNAS("_smb._tcp")...)
		pass(5 * time.Minute)
		h.expect("b", reachable, "NAS._smb._tcp.local. 0 0 631 nas.local.", "nas.local. 10.0.0.8")
	})
}

func TestARepeatedQuestionIsAnsweredOnce(t *testing.T) {
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, manyPrinters(5)...)
		h.proxy("a>b")
		pass(10 * second)
		h.listen("b")
		query := &dns.Msg{Question: slices.Repeat([]dns.Question{
			{Name: "_ipp._tcp.local.", Qtype: dns.TypePTR, Qclass: dns.ClassINET}, {Name: "_IPP._tcp.local.", Qtype: dns.TypeANY, Qclass: dns.ClassINET},
		}, 16)}
		data, _ := query.Pack()
		h.links["b"].Inject(mdns.Packet{Data: data, From: oneShot, OnLink: true})
		pass(5 * second)
		if replies := h.listen("b"); len(replies) != 5 {
			h.Errorf("%d replies for 5 printers", len(replies))
		}
	})
}
