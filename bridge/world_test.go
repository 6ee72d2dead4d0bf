package bridge_test

import (
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

func TestMain(m *testing.M) { simnet.Main(m) }

const (
	ms     = time.Millisecond
	second = time.Second
	wait   = 1500 * ms
	gather = 153 * ms // with the link's 3 ms for packing questions
)

// A world is a bridge over one simulated link, served as iot.example.
type world struct {
	*testing.T
	network *simnet.Network
	link    *mdns.Link
	config  bridge.Config
	bridge  *bridge.Bridge
	client  lookup.Client
}

func simulate(t *testing.T, test func(w *world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, client: clientAt("192.168.1.50")}
		w.config.Self = bridge.Server{Name: wire.MustName("proxy.example"), PushPort: 853}
		w.network, w.link = w.addZone("iot.example", "10.0.0.0/24")
		w.bridge = bridge.New(w.config)
		synctest.Wait()
		t.Cleanup(func() {
			w.bridge.Close()
			if w.bridge.Stats().Views != 0 || w.link.Stats().Questions != 0 {
				t.Errorf("left behind: %+v, %d questions", w.bridge.Stats(), w.link.Stats().Questions)
			}
		})
		test(w)
	})
}

func (w *world) addZone(domain, subnet string) (*simnet.Network, *mdns.Link) {
	network := simnet.NewNetwork(w)
	zone, link := network.Zone(domain)
	zone.Subnets, zone.Reverse = prefixes(subnet), prefixes(subnet)
	w.config.Zones = append(w.config.Zones, zone)
	return network, link
}

func (w *world) configure(change func(c *bridge.Config, z *bridge.Zone)) {
	w.config.Zones = slices.Clone(w.config.Zones)
	change(&w.config, &w.config.Zones[0])
	w.bridge.Configure(w.config)
}

func (w *world) device(records ...wire.Record) *simnet.Device {
	return w.network.Device(simnet.Quirks{}, records...)
}

func (w *world) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

func clientAt(address string) lookup.Client {
	addr := netip.MustParseAddr(address)
	return lookup.Client{Subnet: netip.PrefixFrom(addr, addr.BitLen()), Local: netip.MustParseAddr("192.168.1.1")}
}

// question reads "NAME TYPE".
func question(text string) wire.Question {
	i := strings.LastIndexByte(text, ' ')
	return wire.Question{Name: wire.MustName(text[:i]), Type: dns.StringToType[text[i+1:]]}
}

// A reply is a response as an independent parser reads it.
type reply struct {
	*dns.Msg
	w     *world
	asked string
	took  time.Duration
}

func (w *world) dig(text string) reply {
	w.Helper()
	q, began := question(text), time.Now()
	answer := w.bridge.Prepared(q.Name.Append(nil), q.Type, w.client)
	if answer == nil {
		var err error
		answer, err = w.bridge.Resolve(w.Context(), q, w.client)
		if err != nil {
			w.Fatalf("%s: %v", text, err)
		}
	}
	header, body := answer.Fit(dns.MaxMsgSize)
	header.Questions = 1
	msg := new(dns.Msg)
	if err := msg.Unpack(slices.Concat(header.Append(nil), q.Name.Append(nil), []byte{byte(q.Type >> 8), byte(q.Type), 0, 1}, body)); err != nil {
		w.Fatalf("%s: %v", text, err)
	}
	return reply{msg, w, text, time.Since(began)}
}

func lines(section []dns.RR) (texts []string) {
	for _, rr := range section {
		r, _ := wire.FromRR(rr)
		texts = append(texts, r.String())
	}
	slices.Sort(texts)
	return texts
}

func normal(texts []string) (sorted []string) {
	for _, r := range simnet.Records(texts...) {
		sorted = append(sorted, r.String())
	}
	slices.Sort(sorted)
	return sorted
}

// is checks the answer section; with no records, for NODATA with an SOA.
func (r reply) is(want ...string) reply {
	r.w.Helper()
	if got := lines(r.Answer); !slices.Equal(got, normal(want)) {
		r.w.Errorf("%s:\n got %q\nwant %q", r.asked, got, normal(want))
	}
	if len(want) == 0 && (len(r.Ns) == 0 || r.Ns[0].Header().Rrtype != dns.TypeSOA) {
		r.w.Errorf("%s: no SOA in %v", r.asked, r.Ns)
	}
	return r
}

func (r reply) adds(want ...string) reply {
	r.w.Helper()
	if got := lines(r.Extra); !slices.Equal(got, normal(want)) {
		r.w.Errorf("%s: additional records\n got %q\nwant %q", r.asked, got, normal(want))
	}
	return r
}

func (r reply) within(limit time.Duration) reply {
	r.w.Helper()
	if r.took > limit {
		r.w.Errorf("%s took %v of simulated time, want at most %v", r.asked, r.took, limit)
	}
	return r
}

// A subscriber keeps a set, and checks that each change fits it exactly.
type subscriber struct {
	w      *world
	cancel func()

	mu      sync.Mutex
	records map[wire.Record]bool
	changes int
	last    *lookup.Update
}

func (w *world) subscribe(text string) *subscriber {
	w.Helper()
	s := &subscriber{w: w, records: map[wire.Record]bool{}}
	var err error
	s.cancel, err = w.bridge.Subscribe(question(text), w.client, func(u *lookup.Update) {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, c := range u.Changes {
			if s.records[c.Record] != c.Removed {
				w.Errorf("%s: %+v does not fit", text, c)
			}
			s.records[c.Record] = true
			if c.Removed {
				delete(s.records, c.Record)
			}
		}
		s.changes, s.last = s.changes+len(u.Changes), u
	})
	if err != nil {
		w.Fatalf("%s: %v", text, err)
	}
	w.Cleanup(s.cancel)
	return s
}

func (s *subscriber) lines() (texts []string) {
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	for r := range s.records {
		texts = append(texts, r.String())
	}
	slices.Sort(texts)
	return texts
}

func (s *subscriber) has(want ...string) {
	s.w.Helper()
	if got := s.lines(); !slices.Equal(got, normal(want)) {
		s.w.Errorf("the subscriber has\n     %q\nwant %q", got, normal(want))
	}
}

func (s *subscriber) saw(changes int) {
	s.w.Helper()
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changes != changes {
		s.w.Errorf("the subscriber saw %d changes, want %d", s.changes, changes)
	}
}
