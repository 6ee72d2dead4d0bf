package mdns_test

import (
	"fmt"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
)

func TestLastChancesWaitForTheBudget(t *testing.T) {
	const types = "_services._dns-sd._udp.local."
	record := simnet.Record(types + " 4500 PTR _ipp._tcp.local.")
	for name, condemn := range map[string]func(*simnet.Network){
		"another device's goodbye": func(network *simnet.Network) {
			inject(network, stranger, response(types+" 0 PTR _ipp._tcp.local."))
		},
		"others ask in vain": func(network *simnet.Network) {
			inject(network, stranger, query(types, dns.TypePTR))
			pass(second)
			inject(network, stranger, query(types, dns.TypePTR))
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
				device := network.Device(simnet.Quirks{})
				device.Announce(record)
				watch := link.Watch(record.Question(), mdns.WatchOptions{Effort: mdns.Maintain})
				link.SetLimits(mdns.Limits{QueryRate: 2})
				// Refreshes of other records fill the next half minute.
				for i := range 600 {
					other := simnet.Record(fmt.Sprintf("%060d.local. 10 A 10.0.0.1", i))
					device.Announce(other)
					link.Watch(other.Question(), mdns.WatchOptions{Effort: mdns.Maintain})
				}
				pass(9 * second)
				if changes, _ := watch.Take(); len(changes) != 1 {
					t.Fatalf("the record is not there to lose: %v", changes)
				}
				condemn(network)
				device.Set(record)
				for range 600 {
					pass(100 * time.Millisecond)
					if changes, _ := watch.Take(); len(changes) > 0 {
						t.Fatal(changes)
					}
				}
			})
		})
	}
}

func TestARecordWantedInItsLastMomentIsAskedForFirst(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		inject(network, stranger, response("host.local. 120 A 10.0.0.9"))
		pass(120*second - ms)
		link.Watch(hostA, mdns.WatchOptions{Effort: mdns.Maintain})
		pass(3 * second)
		expectCached(t, link, hostA, "10.0.0.9")
		pass(5 * second)
		expectCached(t, link, hostA)
	})
}

func TestAFullCacheNeverDropsAWantedRecord(t *testing.T) {
	simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
		link.SetLimits(mdns.Limits{Records: 1})
		link.Watch(hostA, mdns.WatchOptions{Effort: mdns.Maintain})
		link.Watch(printers, mdns.WatchOptions{Effort: mdns.Maintain})
		inject(network, stranger, response("host.local. 120 A 10.0.0.9", printerPTR))
		expectCached(t, link, hostA, "10.0.0.9")
		expectCached(t, link, printers)
	})
}

func TestAGoodbyeOnOneFamilyDoesNotPutOffACacheFlush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := simnet.NewNetwork(t)
		link := network.DualStackLink(mdns.Limits{})
		link.Watch(hostA, mdns.WatchOptions{})
		synctest.Wait()
		inject(network, stranger, response("host.local. 120 A 10.0.0.8"))
		inject(network, netip.MustParseAddrPort("[fe80::9]:5353"), response("host.local. 120 A 10.0.0.8"))
		pass(5 * second)
		flush := response("host.local. 120 A 10.0.0.9")
		flush.Answer[0].Header().Class |= 1 << 15
		inject(network, stranger, flush)
		pass(second / 2)
		inject(network, stranger, response("host.local. 0 A 10.0.0.8"))
		pass(second / 2)
		expectCached(t, link, hostA, "10.0.0.9")
	})
}
