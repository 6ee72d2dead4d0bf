package declared

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http/httptrace"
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
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/internal/source/ipp"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

func TestMain(m *testing.M) { simnet.Main(m) }

const (
	second = time.Second
	list   = "_ipp._tcp.far.example"
)

// A machine is what is at a printer's address.
type machine struct {
	queues []string
	takes  time.Duration
	err    error
	// connects is set if it takes the connection at once, whatever follows.
	connects bool
}

type office struct {
	*testing.T
	source  *Source
	bridge  *bridge.Bridge
	network *simnet.Network

	mu                   sync.Mutex
	machines             map[string]machine
	contacts, open, peak int
}

func simulate(t *testing.T, besideLink bool, test func(*office)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		o := &office{T: t, machines: map[string]machine{}, network: simnet.NewNetwork(t)}
		pool := NewPool()
		pool.contact = o.contact
		o.source = New(pool, nil)
		zone, _ := o.network.Zone("far.example")
		zone.Sources = []source.Source{o.source}
		if !besideLink {
			zone.Source = nil
		}
		o.bridge = bridge.New(bridge.Config{Self: bridge.Server{Name: wire.MustName("proxy.example")}, Zones: []bridge.Zone{zone}})
		t.Cleanup(func() {
			o.bridge.Close()
			o.source.Close()
			if len(o.source.nodes)+len(o.source.claims)+len(o.source.seekers) > 0 {
				t.Errorf("%d names and %d claims are left", len(o.source.nodes), len(o.source.claims))
			}
		})
		test(o)
	})
}

func (o *office) contact(ctx context.Context, e Entry) (d ipp.Description, err error) {
	o.mu.Lock()
	m := o.machines[e.Printer.Host()]
	o.contacts, o.open, o.peak = o.contacts+1, o.open+1, max(o.peak, o.open+1)
	o.mu.Unlock()
	if m.connects {
		httptrace.ContextClientTrace(ctx).ConnectDone("tcp", "", nil)
	}
	select {
	case <-time.After(m.takes + 10*time.Millisecond):
	case <-ctx.Done():
	}
	o.mu.Lock()
	o.open--
	o.mu.Unlock()
	d.Addresses = []netip.Addr{netip.MustParseAddr(e.Printer.Host())}
	for _, name := range m.queues {
		d.Queues = append(d.Queues, ipp.Queue{Name: name, Type: "_ipp._tcp", Subtypes: []string{"_print"}, Port: 631, TXT: []string{"rp=ipp/print"}})
	}
	return d, m.err
}

func (o *office) set(address string, m machine) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.machines[address] = m
}

func (o *office) contactsMade() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.contacts
}

func (o *office) declare(addresses ...string) {
	var entries []Entry
	for _, address := range addresses {
		entries = append(entries, Entry{Printer: &ipp.Target{URI: "ipp://" + address + "/ipp/print"}})
	}
	o.source.Configure(entries, 5*second)
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

type subscriber struct {
	cancel   func()
	mu       sync.Mutex
	records  map[wire.Key]wire.Record
	removals int
}

func (o *office) subscribe(name string, rrtype uint16) *subscriber {
	s := &subscriber{records: map[wire.Key]wire.Record{}}
	s.cancel, _ = o.bridge.Subscribe(wire.Question{Name: wire.MustName(name), Type: rrtype}, lookup.Client{}, func(u *lookup.Update) {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, c := range u.Changes {
			s.records[c.Key()] = c.Record
			if c.Removed {
				delete(s.records, c.Key())
				s.removals++
			}
		}
	})
	o.Cleanup(s.cancel)
	return s
}

// expect compares the first label of each record's target.
func (o *office) expect(s *subscriber, want ...string) {
	o.Helper()
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	var got []string
	for _, r := range s.records {
		target, _ := r.Target()
		label, _ := target.Cut()
		got = append(got, label)
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		o.Errorf("got %q, want %q", got, want)
	}
}

func (o *office) count(name string, rrtype uint16) int {
	answer, err := o.bridge.Resolve(o.Context(), wire.Question{Name: wire.MustName(name), Type: rrtype}, lookup.Client{})
	if err != nil {
		o.Fatal(err)
	}
	header, _ := answer.Fit(dns.MaxMsgSize)
	return int(header.Answers)
}

var (
	lobby    = machine{queues: []string{"Lobby"}}
	refusing = machine{err: errors.New("connection refused")}
	silent   = machine{takes: 10 * second, err: errors.New("timed out")}
)

func TestAPrinterIsLeftAloneUnlessSomeoneIsInterested(t *testing.T) {
	simulate(t, false, func(o *office) {
		o.set("10.20.0.9", lobby)
		o.declare("10.20.0.9")
		o.subscribe("_smb._tcp.far.example", dns.TypePTR)
		pass(time.Hour)
		if o.contactsMade() > 0 {
			t.Error("it was contacted for nobody")
		}
		s := o.subscribe(list, dns.TypePTR)
		pass(10 * time.Minute)
		o.expect(s, "Lobby")
		s.cancel()
		before := o.contactsMade()
		pass(time.Hour)
		if after := o.contactsMade(); before > 25 || after != before {
			t.Errorf("%d contacts became %d", before, after)
		}
	})
}

func TestEveryFirstQuestionIsAnswered(t *testing.T) {
	for name, rrtype := range map[string]uint16{
		list: dns.TypePTR, "_print._sub." + list: dns.TypePTR, "_services._dns-sd._udp.far.example": dns.TypePTR,
		"Lobby." + list: dns.TypeSRV, "lobby." + list: dns.TypeTXT, "printer-10-20-0-9.far.example": dns.TypeA,
	} {
		for _, besideLink := range []bool{false, true} {
			simulate(t, besideLink, func(o *office) {
				o.set("10.20.0.9", machine{queues: lobby.queues, takes: second / 2})
				o.declare("10.20.0.9")
				for range 2 {
					if n := o.count(name, rrtype); n != 1 {
						t.Errorf("%s has %d answers", name, n)
					}
					pass(time.Hour)
				}
			})
		}
	}
}

func TestAPrinterGoesAndComesBack(t *testing.T) {
	srv := simnet.Record("Lobby." + list + ". 120 SRV 0 0 631 printer-10-20-0-9.far.example.")
	for _, dead := range []machine{refusing, silent} {
		for way, c := range map[string]struct {
			act    func(*office)
			within time.Duration
		}{
			"by itself": {func(*office) {}, 50 * second},
			"RECONFIRM": {func(o *office) { _ = o.bridge.Reconfirm(srv, lookup.Client{}) }, 5100 * time.Millisecond},
			"a resolve": {func(o *office) { o.count(srv.Name.String(), dns.TypeSRV) }, 5100 * time.Millisecond},
		} {
			simulate(t, false, func(o *office) {
				o.set("10.20.0.9", lobby)
				o.declare("10.20.0.9")
				s := o.subscribe(list, dns.TypePTR)
				pass(12 * second)
				c.act(o)
				pass(12 * second)
				if s.removals > 0 {
					t.Errorf("%s: a live printer was removed", way)
				}
				o.set("10.20.0.9", dead)
				c.act(o)
				pass(c.within)
				o.expect(s)
				if status := o.source.Status()[0]; status.State != Down || status.Problem == nil {
					t.Errorf("%s: %+v", way, status)
				}
				pass(time.Hour)
				o.set("10.20.0.9", lobby)
				pass(21 * second)
				o.expect(s, "Lobby")
			})
		}
	}
}

func TestABriefFailureOrAReloadRemovesNothing(t *testing.T) {
	simulate(t, false, func(o *office) {
		o.set("10.20.0.9", lobby)
		o.set("10.20.0.10", refusing)
		o.declare("10.20.0.9")
		s := o.subscribe(list, dns.TypePTR)
		for range 100 {
			pass(4 * second)
			o.set("10.20.0.9", refusing)
			pass(3 * second)
			o.set("10.20.0.9", lobby)
			o.declare("10.20.0.10", "10.20.0.9")
		}
		o.expect(s, "Lobby")
		if s.removals > 0 {
			t.Errorf("%d removals", s.removals)
		}
	})
}

func TestAServersQueuesAreFollowed(t *testing.T) {
	simulate(t, false, func(o *office) {
		o.set("10.20.0.9", machine{queues: []string{"A", "B"}})
		o.declare("10.20.0.9")
		s := o.subscribe(list, dns.TypePTR)
		pass(second)
		o.expect(s, "A", "B")
		o.set("10.20.0.9", machine{queues: []string{"B", "C"}})
		pass(30 * second)
		o.expect(s, "B", "C")
	})
}

func TestPrintersWithOneNameSayWhereTheyAre(t *testing.T) {
	simulate(t, false, func(o *office) {
		long := strings.Repeat("é", 31)
		o.set("10.20.0.9", machine{queues: []string{"Lobby", long}})
		o.set("10.20.0.10", machine{queues: []string{"lobby", long}, takes: second})
		o.declare("10.20.0.9", "10.20.0.10")
		s := o.subscribe(list, dns.TypePTR)
		pass(2 * second)
		o.expect(s, "Lobby (10.20.0.9)", "lobby (10.20.0.10)", long[:50]+" (10.20.0.10)", long[:50]+" (10.20.0.9)")
		o.declare("10.20.0.9")
		o.expect(s, "Lobby", long)
	})
}

func TestThousandsOfPrintersBesideSomeThatHang(t *testing.T) {
	simulate(t, false, func(o *office) {
		var addresses []string
		for i := range 2100 {
			address := fmt.Sprintf("10.20.%d.%d", i/250, 1+i%250)
			addresses = append(addresses, address)
			o.set(address, machine{queues: []string{fmt.Sprint("P", i)}})
			if i < 100 {
				o.set(address, silent)
			}
		}
		o.declare(addresses...)
		s := o.subscribe(list, dns.TypePTR)
		pass(2 * second)
		if len(s.records) != 2000 || o.peak > maxContacts {
			t.Errorf("%d are listed, with %d contacts at once", len(s.records), o.peak)
		}
	})
}

func TestADeviceWithTheSameNameIsListedOnce(t *testing.T) {
	simulate(t, true, func(o *office) {
		o.network.Device(simnet.Quirks{}, slices.Concat(simnet.Printer("lobby", "device", "10.0.0.9"), simnet.Printer("Near", "near", "10.0.0.8"))...)
		o.set("10.20.0.9", lobby)
		o.declare("10.20.0.9")
		s, srv := o.subscribe(list, dns.TypePTR), o.subscribe("Lobby."+list, dns.TypeSRV)
		pass(second)
		o.expect(s, "Lobby", "Near")
		o.expect(srv, "printer-10-20-0-9")
		o.set("10.20.0.9", refusing)
		pass(time.Minute)
		o.expect(s, "Lobby", "Near")
		o.expect(srv, "device")
	})
}

func TestAServiceIsListedAsWritten(t *testing.T) {
	simulate(t, false, func(o *office) {
		o.source.Configure([]Entry{
			{Service: &Service{Name: "Team.Wiki", Type: "_http._tcp", Host: wire.MustName("wiki.local"), Addresses: []netip.Addr{netip.MustParseAddr("10.20.0.8")}, Port: 80}},
			{Service: &Service{Name: "Elsewhere", Type: "_http._tcp", Subtypes: []string{"_x"}, Host: wire.MustName("www.example.org"), Port: 80}},
		}, 5*second)
		o.expect(o.subscribe("_http._tcp.far.example", dns.TypePTR), "Elsewhere", "Team.Wiki")
		o.expect(o.subscribe("_x._sub._http._tcp.far.example", dns.TypePTR), "Elsewhere")
		began := time.Now()
		if o.count("wiki.far.example", dns.TypeA) != 1 || o.count("wiki.far.example", dns.TypeAAAA) != 0 || time.Since(began) > second/2 {
			t.Errorf("the host's addresses took %v", time.Since(began))
		}
	})
}

func TestAServicesPortIsChecked(t *testing.T) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	open := netip.MustParseAddrPort(listener.Addr().String())
	e := Entry{Service: &Service{
		Name: "Wiki", Type: "_http._tcp", Host: wire.MustName("wiki.local"), Port: open.Port(), Check: true,
		Addresses: []netip.Addr{netip.MustParseAddr("127.0.0.2"), open.Addr()},
	}}
	if records, err := Examine(t.Context(), e); len(records) != 6 {
		t.Errorf("%v, %v", records, err)
	}
	_ = listener.Close()
	if _, err := Examine(t.Context(), e); err == nil {
		t.Error("a closed port passed")
	}
}

func TestWhatNobodyWantsIsNotKeptPastItsCheck(t *testing.T) {
	simulate(t, false, func(o *office) {
		o.set("10.20.0.9", lobby)
		o.declare("10.20.0.9")
		o.count(list, dns.TypePTR)
		pass(time.Hour)
		o.expect(o.subscribeWhile(silent))
	})
}

// subscribeWhile subscribes to the list once the printer has become m.
func (o *office) subscribeWhile(m machine) *subscriber {
	o.set("10.20.0.9", m)
	return o.subscribe(list, dns.TypePTR)
}

func TestASlowPrinterSurvivesADoubt(t *testing.T) {
	simulate(t, false, func(o *office) {
		o.declare("10.20.0.9")
		s := o.subscribeWhile(machine{queues: lobby.queues, takes: 8 * second})
		pass(10 * second)
		_ = o.bridge.Reconfirm(simnet.Record(list+". 120 PTR Lobby."+list+"."), lookup.Client{})
		pass(time.Minute)
		o.expect(s, "Lobby")
		if s.removals > 0 {
			t.Error("it was removed")
		}
	})
}

func TestAnEntryThatComesUpReplacesADevice(t *testing.T) {
	simulate(t, true, func(o *office) {
		o.network.Device(simnet.Quirks{}, simnet.Printer("Lobby", "device", "10.0.0.9")...)
		srv := o.subscribe("Lobby."+list, dns.TypeSRV)
		pass(second)
		o.expect(srv, "device")
		o.set("10.20.0.9", lobby)
		o.declare("10.20.0.9")
		pass(second)
		o.expect(srv, "printer-10-20-0-9")
	})
}

func TestAPrinterThatWasDownIsAskedAgainByTheFirstQuestion(t *testing.T) {
	for name, rrtype := range map[string]uint16{"Lobby." + list: dns.TypeSRV, list: dns.TypePTR, "printer-10-20-0-9.far.example": dns.TypeA} {
		for _, isWatched := range []bool{false, true} {
			if isWatched && rrtype == dns.TypePTR {
				continue // a list waits for the next retry
			}
			simulate(t, false, func(o *office) {
				o.set("10.20.0.9", lobby)
				o.declare("10.20.0.9")
				s := o.subscribe(list, dns.TypePTR)
				pass(second)
				o.set("10.20.0.9", refusing)
				pass(time.Minute)
				if !isWatched {
					s.cancel()
				}
				pass(8*time.Hour + 3*second)
				o.set("10.20.0.9", machine{queues: lobby.queues, takes: second / 20})
				if n := o.count(name, rrtype); n != 1 {
					t.Errorf("%s has %d answers; watched: %v", name, n, isWatched)
				}
			})
		}
	}
}

func TestAPrinterThatTakesTheConnectionKeepsItsDescription(t *testing.T) {
	for name, m := range map[string]machine{
		"waking": {connects: true, takes: 18 * second, queues: lobby.queues},
		"busy":   {connects: true, err: ipp.ErrUnready},
		"hung":   {connects: true, takes: 45 * second, err: ipp.ErrUnready},
	} {
		simulate(t, false, func(o *office) {
			o.declare("10.20.0.9")
			s := o.subscribeWhile(machine{connects: true, takes: 18 * second, queues: lobby.queues})
			pass(19 * second)
			o.expect(s, "Lobby")
			o.set("10.20.0.9", m)
			for range 20 {
				o.count("Lobby."+list, dns.TypeSRV)
				pass(11 * second)
			}
			s.cancel()
			pass(time.Hour)
			if n := o.count("Lobby."+list, dns.TypeSRV); s.removals > 0 || n != 1 {
				t.Errorf("%s: %d removals, and %d answers after a rest", name, s.removals, n)
			}
			for _, gone := range []machine{refusing, {connects: true, err: ipp.ErrWithdrawn}} {
				s = o.subscribeWhile(lobby)
				pass(time.Minute)
				o.expect(s, "Lobby")
				o.set("10.20.0.9", gone)
				pass(time.Minute)
				o.expect(s)
			}
		})
	}
}
