package mirror_test

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

type keeper struct {
	mu     sync.Mutex
	memory mirror.Memory
}

func (k *keeper) Recall() mirror.Memory {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.memory
}

func (k *keeper) Keep(memory mirror.Memory) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.memory = memory
}

func (p *proxy) handOver() { p.mirrors["b"].HandOver() }
func (p *proxy) stop()     { p.mirrors["b"].Stop(context.Background()) }

// crash leaves only what had been kept before.
func (h *house) crash(p *proxy) {
	before := h.kept.Recall()
	p.handOver()
	h.kept.Keep(before)
}

func (h *house) goodbyes() (gone []string) {
	gone = slices.DeleteFunc(h.said("b", dns.TypePTR), func(line string) bool { return line[0] != '-' })
	slices.Sort(gone)
	return slices.Compact(gone)
}

// unlistedNAS returns a service whose device lists no types.
func unlistedNAS(serviceType string) []wire.Record {
	return slices.Delete(simnet.Service("NAS", serviceType, "nas", "10.0.0.8"), 3, 4)
}

func TestATakeoverSaysGoodbyeOnlyForWhatHasGone(t *testing.T) {
	simulate(t, func(h *house) {
		h.types, h.hosts, h.kept = []string{dnssd.AllTypes}, []string{"*"}, new(keeper)
		a := h.links["a"]
		a.Device(simnet.Quirks{}, append(simnet.Records("_x._sub._ipp._tcp.local. 4500 PTR P._ipp._tcp.local."), printer...)...)
		a.Device(simnet.Quirks{}, unlistedNAS("_smb._tcp")...)
		a.Device(simnet.Quirks{}, simnet.Printer("Payroll", "payroll", "10.0.0.7")...)
		a.Device(simnet.Quirks{}, simnet.Record("bare.local. 120 A 10.0.0.5"))
		leaver := a.Device(simnet.Quirks{}, simnet.Printer("Leaver", "leaver", "10.0.0.6")...)
		h.links["c"].Device(simnet.Quirks{Delay: 110 * time.Millisecond}, simnet.Printer("P", "host", "10.3.0.9")...)
		p := h.proxy("a>b", "c>b")
		a.Device(simnet.Quirks{}).Announce(unlistedNAS("_smb._tcp")[0], simnet.Record("_x._sub._ipp._tcp.local. 4500 PTR P._ipp._tcp.local."))
		h.ask(phone, "bare.local.", dns.TypeA)
		pass(time.Minute)
		want := slices.DeleteFunc(h.cache("b", everything...), func(line string) bool {
			return strings.Contains(strings.ToLower(line), "payroll") || strings.Contains(strings.ToLower(line), "leaver")
		})

		p.handOver()
		leaver.Unplug()
		p = h.proxy("c>b", "a>b")
		p.Config.Zones[0].Rules = []bridge.Rule{{Clients: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}, DenyInstances: []string{"payroll"}, Hosts: []string{"bare"}}}
		p.Bridge.Configure(p.Config)
		pass(15 * second)
		if gone := h.goodbyes(); !slices.Equal(gone, []string{"-_ipp._tcp.local. Leaver._ipp._tcp.local.", "-_ipp._tcp.local. Payroll._ipp._tcp.local."}) {
			h.Errorf("goodbyes for %q", gone)
		}
		h.expect("b", everything, want...)
	})
}

func manyPrinters(n int) (records []wire.Record) {
	for i := range n {
		records = append(records, simnet.Printer(fmt.Sprint("P", i), fmt.Sprint("h", i), fmt.Sprintf("10.0.%d.%d", 1+i/200, 1+i%200))...)
	}
	return records
}

func TestOneOfAPairLeavesUnnoticed(t *testing.T) {
	simnet.SkipIfShort(t)
	for title, leave := range map[string]func(*proxy){
		"it stops":       (*proxy).stop,
		"it is reloaded": func(p *proxy) { p.mirrors["b"].Update(mirror.Config{}) },
		"its source goes": func(p *proxy) {
			p.Config.Zones[0].Rules = []bridge.Rule{{Services: []string{}}}
			p.Bridge.Configure(p.Config)
		},
	} {
		for _, first := range []int{0, 1} {
			simulate(t, func(h *house) {
				h.links["a"].Device(simnet.Quirks{}, manyPrinters(300)...)
				pair := []*proxy{h.proxy("a>b")}
				pass(20 * second)
				pair = append(pair, h.proxy("a>b"))
				pass(20 * second)
				h.listen("b")
				leave(pair[first])
				pass(10 * second)
				if gone := h.goodbyes(); len(gone) > 0 {
					h.Errorf("when %s: %d goodbyes", title, len(gone))
				}
				leave(pair[1-first])
				pass(10 * second)
				h.expect("b", everything)
			})
		}
	}
}

func TestAPairThatStopsTogetherSaysGoodbye(t *testing.T) {
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, manyPrinters(50)...)
		one, other := h.proxy("a>b"), h.proxy("a>b")
		pass(time.Minute)
		go one.stop()
		other.stop()
		pass(second)
		h.expect("b", everything)
	})
}

func TestAStopThatRunsOutOfTimeEmptiesTheListsFirst(t *testing.T) {
	simnet.SkipIfShort(t)
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, manyPrinters(2000)...)
		p := h.proxy("a>b")
		pass(time.Minute)
		ctx, cancel := context.WithTimeout(context.Background(), second/2)
		defer cancel()
		began := time.Now()
		p.mirrors["b"].Stop(ctx)
		if took := time.Since(began); took > second/2 || len(h.cache("b", dns.TypeSRV)) == 0 {
			h.Errorf("it took %v, or had time for everything", took)
		}
		h.expect("b", []uint16{dns.TypePTR})
	})
}

// A story is what happens around a browser that asks once.
type story struct {
	*house
	proxy   *proxy
	devices [4]*simnet.Device // nil while away
	denied  string
}

var storyTypes = []string{"_ipp._tcp", "_smb._tcp"}

func (s *story) start() {
	s.proxy = s.house.proxy("a>b")
	s.applyRules()
}

func (s *story) applyRules() {
	s.proxy.Config.Zones[0].Rules = []bridge.Rule{{Clients: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}, DenyInstances: []string{s.denied}, Hosts: []string{"*"}}}
	s.proxy.reload()
}

// toggle has a device come or go. Those of the second type list no types.
func (s *story) toggle(i int) {
	if d := s.devices[i]; d != nil {
		d.Goodbye()
		d.Unplug()
		s.devices[i] = nil
		return
	}
	records := simnet.Service(fmt.Sprint("D", i), storyTypes[i%2], fmt.Sprint("d", i), fmt.Sprint("10.0.0.", 10+i))
	if i%2 == 1 {
		records = slices.Delete(records, 3, 4)
	}
	s.devices[i] = s.links["a"].Device(simnet.Quirks{}, records...)
	s.devices[i].Announce()
}

func (s *story) take(event string, i int) {
	switch event {
	case "device":
		s.toggle(i)
	case "reload":
		s.denied = fmt.Sprint("D", i)
		s.applyRules()
	case "junk":
		for n := range 600 {
			s.ask(neighbour, fmt.Sprintf("_j%d._tcp.local.", n), dns.TypePTR)
			s.ask(neighbour, fmt.Sprintf("j%d.local.", n), dns.TypeA)
			pass(time.Millisecond)
		}
	default:
		map[string]func(*proxy){"handover": (*proxy).handOver, "restart": (*proxy).stop, "crash": s.crash}[event](s.proxy)
		s.toggle(i) // unheard
		pass(second)
		s.start()
	}
}

func TestABrowserThatNeverAsksAgainGetsWhatIsShared(t *testing.T) {
	type step struct {
		Event  string
		Device int
		Pause  time.Duration
	}
	anyStep := rapid.Custom(func(t *rapid.T) step {
		return step{
			rapid.SampledFrom([]string{"device", "device", "device", "reload", "reload", "handover", "restart", "crash", "junk"}).Draw(t, "event"),
			rapid.IntRange(0, 3).Draw(t, "device"),
			// A crash forgets the last 3 s.
			rapid.SampledFrom([]time.Duration{5 * second, 20 * second, 5 * time.Minute}).Draw(t, "pause"),
		}
	})
	rapid.Check(t, func(rt *rapid.T) {
		steps := rapid.SliceOfN(anyStep, 1, 6).Draw(rt, "steps")
		var got, want []string
		simulate(t, func(h *house) {
			h.types, h.hosts, h.kept = []string{dnssd.AllTypes}, []string{"*"}, new(keeper)
			s := &story{house: h, denied: "none"}
			s.start()
			for _, serviceType := range storyTypes {
				h.browse(serviceType + ".local.")
			}
			pass(5 * second)
			for _, step := range steps {
				s.take(step.Event, step.Device)
				pass(step.Pause)
			}
			pass(15 * second)
			for i, d := range s.devices {
				if d != nil && s.denied != fmt.Sprint("D", i) {
					want = append(want, fmt.Sprintf("%[1]s.local. D%[2]d.%[1]s.local.", storyTypes[i%2], i))
				}
			}
			got = slices.DeleteFunc(h.cache("b", dns.TypePTR), func(line string) bool { return strings.HasPrefix(line, "_services") })
		})
		slices.Sort(want)
		if !slices.Equal(got, want) {
			rt.Fatalf("the browser lists %q, and should list %q", got, want)
		}
	})
}

func TestAStopDuringATakeoverLeavesNothing(t *testing.T) {
	for _, after := range []time.Duration{0, 500 * time.Millisecond, 3 * second} {
		t.Run(after.String(), func(t *testing.T) {
			simulate(t, func(h *house) {
				h.kept = new(keeper)
				h.links["a"].Device(simnet.Quirks{}, printer...)
				p := h.proxy("a>b")
				pass(time.Minute)
				p.handOver()
				p = h.proxy("a>b")
				pass(after)
				p.stop()
				pass(10 * second)
				h.expect("b", everything)
			})
		})
	}
}

func TestARestartKeepsEachAskersShare(t *testing.T) {
	for _, restart := range []bool{false, true} {
		simulate(t, func(h *house) {
			h.types, h.kept = []string{dnssd.AllTypes}, new(keeper)
			p := h.proxy("a>b")
			for i := range 20 {
				h.browse(fmt.Sprintf("_s%d._tcp.local.", i))
			}
			h.junkTypes("j")
			if restart {
				p.handOver()
				h.proxy("a>b")
			}
			h.junkTypes("k")
			for i := range 20 {
				h.links["a"].Device(simnet.Quirks{}, unlistedNAS(fmt.Sprintf("_s%d._tcp", i))...)
			}
			pass(5 * time.Minute)
			if n := len(h.cache("b", dns.TypeSRV)); n != 20 {
				h.Errorf("restart %v: %d of 20", restart, n)
			}
		})
	}
}

func TestATakeoverSparesWhatAPeerKeeps(t *testing.T) {
	simulate(t, func(h *house) {
		h.links["a"].Device(simnet.Quirks{}, manyPrinters(300)...)
		h.proxy("a>b")
		h.kept = new(keeper)
		p := h.proxy("a>b")
		pass(time.Minute)
		p.handOver()
		h.listen("b")
		h.types = []string{"_smb._tcp"}
		h.proxy("a>b")
		pass(20 * second)
		if gone := h.goodbyes(); len(gone) > 0 || len(h.cache("b", dns.TypeSRV)) == 0 {
			h.Errorf("%d goodbyes; %d listed", len(gone), len(h.cache("b", dns.TypeSRV)))
		}
	})
}

func TestACrashRemembersChangedRecords(t *testing.T) {
	simulate(t, func(h *house) {
		h.kept = new(keeper)
		d := h.links["a"].Device(simnet.Quirks{}, printer...)
		p := h.proxy("a>b")
		pass(time.Minute)
		changed := slices.Clone(printer)
		changed[2] = simnet.Record(`P._ipp._tcp.local. 4500 TXT "rp=new"`)
		changed[1] = simnet.Record(`P._ipp._tcp.local. 120 SRV 0 0 632 host.local.`)
		d.Set(changed...)
		d.Announce()
		pass(10 * time.Minute)
		h.crash(p)
		d.Unplug()
		h.proxy("a>b")
		pass(20 * second)
		h.expect("b", everything)
	})
}

func TestGoodbyesWaitForALinkThatFlaps(t *testing.T) {
	simulate(t, func(h *house) {
		link := mdns.NewLink(mdns.Limits{})
		up := func() func() {
			ctx, cancel := context.WithCancel(context.Background())
			socket := h.links["b"].Socket(false)
			go func() { _ = link.Run(ctx, socket) }()
			pass(0)
			return func() {
				cancel()
				pass(0)
			}
		}
		down := up()
		r := mdns.NewResponder(link, mdns.ResponderOptions{Proxy: true})
		r.Publish(mdns.Group{Name: printer[1].Name, Unique: printer[1:3], Shared: printer[:1]})
		pass(time.Minute)
		h.browse("_ipp._tcp.local.")
		pass(200 * time.Millisecond)
		r.Withdraw(printer[1].Name)
		pass(300 * time.Millisecond)
		down()
		pass(5 * second)
		down = up()
		pass(10 * second)
		h.expect("b", everything)
		r.Close()
		down()
	})
}

func TestATakeoverWaitsForPickyDevices(t *testing.T) {
	for _, junk := range []bool{false, true} {
		simulate(t, func(h *house) {
			h.types, h.kept = []string{dnssd.AllTypes}, new(keeper)
			p := h.proxy("a>b")
			for i := range 10 {
				h.links["a"].Device(simnet.Quirks{Picky: true}, simnet.Service("S", fmt.Sprintf("_s%d._tcp", i), fmt.Sprint("h", i), fmt.Sprint("10.0.0.", 10+i))...).Announce()
			}
			pass(time.Minute)
			if junk {
				h.junkTypes("j")
			}
			p.handOver()
			h.listen("b")
			h.proxy("a>b")
			pass(40 * second)
			if gone := h.goodbyes(); len(gone) > 0 {
				h.Errorf("junk %v: %d goodbyes; %d of 10 listed", junk, len(gone), len(h.cache("b", dns.TypeSRV)))
			}
		})
	}
}

func TestATakeoverWaitsForABusySource(t *testing.T) {
	for _, n := range []int{30, 80} {
		simulate(t, func(h *house) {
			h.types, h.kept = []string{dnssd.AllTypes}, new(keeper)
			p := h.proxy("a>b")
			for i := range n {
				h.links["a"].Device(simnet.Quirks{Picky: i%10 == 0}, simnet.Service("S", fmt.Sprintf("_s%d._tcp", i), fmt.Sprint("h", i), fmt.Sprint("10.0.0.", 10+i))...).Announce()
			}
			pass(time.Minute)
			p.handOver()
			h.listen("b")
			h.proxy("a>b")
			pass(40 * second)
			if gone := h.goodbyes(); len(gone) > 0 || len(h.cache("b", dns.TypeSRV)) == 0 {
				h.Errorf("%d types: %d goodbyes; %d listed", n, len(gone), len(h.cache("b", dns.TypeSRV)))
			}
		})
	}
}

func TestATypeThatWasOnlyHeardReturnsAfterAStop(t *testing.T) {
	simulate(t, func(h *house) {
		h.types, h.kept = []string{dnssd.AllTypes}, new(keeper)
		p := h.proxy("a>b")
		h.links["a"].Device(simnet.Quirks{}, unlistedNAS("_smb._tcp")...).Announce()
		pass(time.Minute)
		want := h.cache("b", reachable...)
		p.stop()
		h.proxy("a>b")
		pass(5 * time.Minute)
		h.expect("b", reachable, want...)
	})
}
