package bridge_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

const campusList = "_ipp._tcp.iot.example PTR"

// A campus is a world whose link is dual-stack and has many live printers.
type campus struct {
	*world
	verifier        *reconfirm.Verifier
	size            int
	listed, removed atomic.Int32
}

func campusPrinter(i int) []wire.Record {
	return simnet.Printer(fmt.Sprint("Printer-", i), fmt.Sprint("host-", i), campusAddress(i))
}

func campusAddress(i int) string { return fmt.Sprintf("10.0.%d.%d", i/250, i%250+1) }

func simulateCampus(t *testing.T, size int, test func(*campus)) {
	t.Helper()
	if size > 300 {
		simnet.SkipIfShort(t)
	}
	synctest.Test(t, func(t *testing.T) {
		c := &campus{world: &world{T: t, client: clientAt("192.168.1.50"), network: simnet.NewNetwork(t)}, size: size}
		c.link = c.network.DualStackLink(mdns.Limits{})
		c.verifier = reconfirm.New(c.link, reconfirm.Options{})
		t.Cleanup(c.verifier.Close)
		c.config.Self = bridge.Server{Name: wire.MustName("proxy.example")}
		c.config.Zones = []bridge.Zone{{Domain: wire.MustName("iot.example"), Source: bridge.LinkSource(c.link, c.verifier)}}
		c.bridge = bridge.New(c.config)
		t.Cleanup(c.bridge.Close)
		var records []wire.Record
		for i := range size {
			records = append(records, campusPrinter(i)...)
		}
		c.device(records...)
		synctest.Wait()
		test(c)
	})
}

func (c *campus) follow() {
	cancel, err := c.bridge.Subscribe(question(campusList), c.client, func(u *lookup.Update) {
		for _, change := range u.Changes {
			if change.Removed {
				c.removed.Add(1)
			} else {
				c.listed.Add(1)
			}
		}
	})
	if err != nil {
		c.Fatal(err)
	}
	c.Cleanup(cancel)
}

// run lets time pass within the query budget, and returns the packets that it took.
func (c *campus) run(d time.Duration) int {
	c.Helper()
	c.pass(d)
	queries := c.network.Queries()
	for i := 20; i < len(queries); i++ {
		if queries[i].At-queries[i-20].At < second {
			c.Fatalf("21 packets within a second, at %v", queries[i].At)
		}
	}
	return len(queries)
}

func (c *campus) expect(listed, removed int) {
	c.Helper()
	if int(c.listed.Load()) != listed || int(c.removed.Load()) != removed {
		c.Fatalf("%d added and %d removed, want %d and %d", c.listed.Load(), c.removed.Load(), listed, removed)
	}
}

func (c *campus) doubt(i int) {
	c.reconfirm(fmt.Sprintf("_ipp._tcp.iot.example. 10 PTR Printer-%d._ipp._tcp.iot.example.", i))
}

func (c *campus) reconfirm(record string) {
	if err := c.bridge.Reconfirm(simnet.Record(record), c.client); err != nil {
		c.Error(err)
	}
}

func (c *campus) resolve(i int) {
	c.verifier.Check(wire.Question{Name: wire.MustName(fmt.Sprintf("Printer-%d._ipp._tcp.local", i)), Type: dns.TypeSRV})
}

func TestOfTenThousandServicesOnlyTheDeadOneGoes(t *testing.T) {
	t.Parallel()
	simulateCampus(t, 9999, func(c *campus) {
		mortal := c.device(campusPrinter(c.size)...)
		c.follow()
		c.run(second)
		mortal.Unplug()
		c.run(130 * second)
		c.expect(10_000, 1)
		for range 9 {
			c.run(30 * second)
		}
		c.expect(10_000, 1)
	})
}

func TestALaterColdBrowseIsComplete(t *testing.T) {
	t.Parallel()
	for _, size := range []int{300, 1000} {
		simulateCampus(t, size, func(c *campus) {
			for range 2 {
				if got := len(c.dig(campusList).within(gather).Answer); got != size {
					t.Errorf("%d of %d printers", got, size)
				}
				c.run(5 * time.Minute)
			}
			c.follow()
			c.run(gather)
			c.expect(size, 0)
		})
	}
}

func TestDoubtsDuringALongListRemoveNothing(t *testing.T) {
	t.Parallel()
	simulateCampus(t, 1000, func(c *campus) {
		c.follow()
		c.run(20 * second)
		for i := range 12 {
			c.doubt(2 * i)
			c.run(200 * ms)
			c.doubt(2*i + 1)
			c.run(15 * second)
		}
		c.expect(c.size, 0)
	})
}

func TestAStarvedLinkRemovesNothing(t *testing.T) {
	t.Parallel()
	simulateCampus(t, 300, func(c *campus) {
		c.follow()
		c.run(50 * second)
		for i := range 8000 {
			asker := netip.AddrFrom4([4]byte{10, 9, byte(i % 4), byte(i / 4)})
			c.link.Watch(wire.Question{Name: wire.MustName(fmt.Sprintf("%060d.local", i)), Type: dns.TypeA}, mdns.WatchOptions{Asker: asker})
		}
		c.run(100 * second)
		c.expect(c.size, 0)
	})
}

func TestADeviceThatAnswersIsNeverRemoved(t *testing.T) {
	t.Parallel()
	oddOnes := []simnet.Quirks{{FlushesPTRs: true}, {NoAddressAnswers: true}, {Picky: true}, {NoAdditionals: true}}
	for seed := range uint64(10) {
		random := rand.New(rand.NewPCG(seed, 8766))
		size, loss := 1+random.IntN(3<<seed), []float64{0, 0.1, 0.2}[seed%3]
		t.Run(fmt.Sprintf("seed %d, %d services, loss %v", seed, size, loss), func(t *testing.T) {
			simulateCampus(t, size, func(c *campus) {
				for _, quirks := range oddOnes[:random.IntN(len(oddOnes)+1)] {
					c.network.Device(quirks, campusPrinter(c.size)...)
					c.size++
				}
				c.browse()
				c.run(time.Duration(random.IntN(200)) * second)
				c.follow()
				c.run(5 * second)
				c.network.SetLoss(loss, seed)
				for range 60 {
					c.disturb(random)
					c.run(time.Duration(random.IntN(10_000)) * ms)
				}
				c.expect(c.size, 0)
				c.browse()
			})
		})
	}
}

func (c *campus) browse() {
	c.Helper()
	if got := len(c.dig(campusList).Answer); got != c.size {
		c.Fatalf("a browse has %d of %d", got, c.size)
	}
}

// disturb does something that is no reason to remove a service.
func (c *campus) disturb(random *rand.Rand) {
	const outlivesSRV = 130 * second
	printer := random.IntN(c.size)
	switch random.IntN(12) {
	case 0, 1:
		subnets := prefixes("10.0.0.0/16", fmt.Sprintf("fd00:%d::/64", random.IntN(100)))
		c.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Subnets = subnets })
	case 2:
		c.configure(func(_ *bridge.Config, z *bridge.Zone) { z.KeepUnusable = !z.KeepUnusable })
		c.run(outlivesSRV)
	case 3:
		rules := [][]bridge.Rule{nil, printersOnly}[random.IntN(2)]
		c.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Rules = rules })
	case 4, 5:
		c.doubt(printer)
	case 6:
		c.reconfirm(fmt.Sprintf("Printer-%d._ipp._tcp.iot.example. 10 SRV 0 0 631 host-%[1]d.iot.example.", printer))
	case 7:
		c.reconfirm(fmt.Sprintf("host-%d.iot.example. 10 A %s", printer, campusAddress(printer)))
	default:
		c.resolve(printer)
	}
}

func TestADoubtedDeadServiceLeavesAListOfAnyLengthInTime(t *testing.T) {
	t.Parallel()
	for _, size := range []int{3, 30, 100, 300, 3000} {
		simulateCampus(t, size, func(c *campus) {
			mortal := c.device(campusPrinter(size)...)
			c.follow()
			c.run(20 * second)
			mortal.Unplug()
			c.doubt(size)
			c.run(6 * second)
			c.expect(size+1, 1)
		})
	}
}

func TestAResolvedDeadServiceGoesAndADozingOneStays(t *testing.T) {
	for doze, removed := range map[time.Duration]int{6 * second: 0, time.Hour: 1} {
		simulateCampus(t, 3, func(c *campus) {
			device := c.device(campusPrinter(3)...)
			c.follow()
			c.run(5 * second)
			c.resolve(3)
			if c.run(second) > 0 {
				t.Error("checked a service that had just been heard")
			}
			c.run(30 * second)
			device.Set()
			c.resolve(3)
			defer time.AfterFunc(doze, func() { device.Set(campusPrinter(3)...) }).Stop()
			c.run(10 * second)
			c.expect(4, removed)
		})
	}
}

func TestChecksDoNotFlapUnderLoss(t *testing.T) {
	t.Parallel()
	simulateCampus(t, 100, func(c *campus) {
		c.follow()
		c.run(second)
		c.network.SetLoss(0.2, 1)
		for i := range 10_000 {
			c.resolve(i % c.size)
			c.run(70 * ms)
		}
		c.expect(c.size, 0)
		if stats := c.verifier.Stats(); stats.Checked < 3000 {
			t.Errorf("%+v", stats)
		}
	})
}

func TestResolvingEverythingForEverStarvesNoCheck(t *testing.T) {
	t.Parallel()
	simulateCampus(t, 2000, func(c *campus) {
		mortal := c.device(campusPrinter(c.size)...)
		c.follow()
		c.run(600 * second)
		load := func(seconds int) (packets int) {
			for tick := range 10 * seconds {
				for i := range 100 {
					c.resolve((100*tick + i) % c.size)
				}
				packets += c.run(100 * ms)
			}
			return packets
		}
		if packets := load(60); packets > 6*60 {
			t.Errorf("%d packets in a minute", packets)
		}
		mortal.Announce()
		mortal.Unplug()
		load(12)
		c.resolve(c.size)
		load(10)
		c.expect(c.size+1, 1)
	})
}

func TestASecondDoubtInALongListIsAsQuick(t *testing.T) {
	t.Parallel()
	for _, pause := range []time.Duration{900 * ms, 2 * second} {
		simulateCampus(t, 3000, func(c *campus) {
			mortal := c.device(campusPrinter(c.size)...)
			c.follow()
			c.run(20 * second)
			c.doubt(c.size)
			c.run(pause)
			mortal.Unplug()
			c.doubt(c.size)
			c.run(6 * second)
			c.expect(c.size+1, 1)
		})
	}
}
