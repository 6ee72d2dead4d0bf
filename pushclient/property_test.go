package pushclient_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

var domain = wire.MustName("iot.example")

// A step is one thing that happens on the link or at a client.
type step struct {
	Action                   string
	Record, Question, Client int
	TTL                      uint32
	Pause                    time.Duration
}

func universe() (records []wire.Record, questions []wire.Question) {
	for i := range 3 {
		records = append(records, simnet.Printer(fmt.Sprint("P", i%2), fmt.Sprint("h", i), fmt.Sprint("10.0.0.", i), "fe80::1")...)
		records = append(records, simnet.Record(fmt.Sprintf(`P0._ipp._tcp.local. 1 TXT "v=%d"`, i)))
	}
	for _, r := range records {
		name, _ := r.Name.Rebase(dnssd.Local, domain)
		questions = append(questions, wire.Question{Name: name, Type: r.Type}, wire.Question{Name: name, Type: dns.TypeANY})
	}
	return records, questions
}

// expected works out a question's answers from the cache, the slow way.
func expected(link *mdns.Link, q wire.Question) map[wire.Key]bool {
	toDomain := func(n wire.Name) (wire.Name, bool) { return n.Rebase(dnssd.Local, domain) }
	var usable func(r wire.Record) bool
	usable = func(r wire.Record) bool {
		if addr, ok := r.Addr(); ok {
			return !addr.IsLinkLocalUnicast()
		}
		target, _ := r.Target()
		switch parsed, _ := dnssd.Parse(target, dnssd.Local); {
		case r.Type == dns.TypeSRV:
			return slices.ContainsFunc(link.Lookup(wire.Question{Name: target, Type: dns.TypeANY}), usable)
		case parsed.Shape == dnssd.Instance:
			return slices.ContainsFunc(link.Lookup(wire.Question{Name: target, Type: dns.TypeSRV}), usable)
		}
		return true
	}
	set := map[wire.Key]bool{}
	q.Name, _ = q.Name.Rebase(domain, dnssd.Local)
	for _, r := range link.Lookup(q) {
		if usable(r) {
			r, _ = r.MapNames(toDomain)
			r.Name, _ = toDomain(r.Name)
			set[r.Key()] = true
		}
	}
	return set
}

func TestEveryClientHoldsWhatTheProxyDoes(t *testing.T) {
	records, questions := universe()
	anyStep := rapid.Custom(func(t *rapid.T) step {
		return step{
			Action:   rapid.SampledFrom([]string{"announce", "announce", "announce all", "goodbye", "toggle", "toggle", "reconfirm", "reload"}).Draw(t, "action"),
			Record:   rapid.IntRange(0, len(records)-1).Draw(t, "record"),
			Question: rapid.IntRange(0, len(questions)-1).Draw(t, "question"),
			Client:   rapid.IntRange(0, 2).Draw(t, "client"),
			TTL:      rapid.SampledFrom([]uint32{2, 10, 120}).Draw(t, "ttl"),
			Pause:    rapid.SampledFrom([]time.Duration{0, 0, 0, 300 * time.Millisecond, 1100 * time.Millisecond, 8 * second}).Draw(t, "pause"),
		}
	})
	rapid.Check(t, func(rt *rapid.T) {
		steps := rapid.SliceOfN(anyStep, 20, 80).Draw(rt, "steps")
		var failure error
		synctest.Test(t, func(t *testing.T) { failure = play(t, steps, records, questions) })
		if failure != nil {
			rt.Fatal(failure)
		}
	})
}

func play(t *testing.T, steps []step, records []wire.Record, questions []wire.Question) error {
	network := simnet.NewNetwork(t)
	zone, link := network.Zone(domain.String())
	proxy, device := simnet.NewProxy(t, zone), network.Device(simnet.Quirks{})
	clients := []*pushclient.Client{newClient(t, direct(proxy)), newClient(t, direct(proxy)), newClient(t, direct(proxy))}
	followers := map[[2]int]*follower{}
	for i, s := range steps {
		r, slot := records[s.Record], [2]int{s.Client, s.Question}
		r.TTL = s.TTL
		switch s.Action {
		case "announce": // with the cache-flush bit, where that belongs
			device.Announce(r)
		case "announce all":
			device.Announce(records[s.Record:]...)
		case "goodbye":
			device.Goodbye(r)
		case "reconfirm":
			r, _ = r.MapNames(func(n wire.Name) (wire.Name, bool) { return n.Rebase(dnssd.Local, domain) })
			r.Name, _ = r.Name.Rebase(dnssd.Local, domain)
			if err := clients[s.Client].Reconfirm(t.Context(), r); err != nil {
				return err
			}
		case "reload":
			proxy.Bridge.Configure(proxy.Config)
		case "toggle":
			if f := followers[slot]; f != nil {
				f.Close()
				delete(followers, slot)
			} else {
				followers[slot] = follow(t, clients[s.Client], questions[s.Question])
			}
		}
		if s.Pause == 0 && i < len(steps)-1 {
			continue // let it race with the next
		}
		pass(s.Pause)
		for slot, f := range followers {
			f.mu.Lock()
			got := maps.Clone(f.records)
			f.mu.Unlock()
			if want := expected(link, questions[slot[1]]); !maps.Equal(got, want) {
				return fmt.Errorf("after step %d, client %d has %v for %v; want %v", i, slot[0], got, questions[slot[1]], want)
			}
		}
	}
	return nil
}
