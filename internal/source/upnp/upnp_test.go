package upnp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	root       = "upnp:rootdevice"
	renderer   = "urn:schemas-upnp-org:device:MediaRenderer:1"
	dial       = "urn:dial-multiscreen-org:service:dial:1"
	zonePlayer = "urn:schemas-upnp-org:device:ZonePlayer:1"
	gateway    = "urn:schemas-upnp-org:device:InternetGatewayDevice:1"
	second     = time.Second
)

var subnets = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")}

// A gadget is a simulated device.
type gadget struct {
	at, path, uuid string
	types          []string
	description    string // a fetch hangs without one
	// answers is nil for one that answers as it should.
	answers func(target string) bool
}

func describedAs(name, deviceType string) string {
	return "<root><device><deviceType>" + deviceType + "</deviceType><friendlyName>" + name + "</friendlyName></device></root>"
}

func tv(n int, name string) gadget {
	return gadget{at: fmt.Sprintf("10.0.0.%d:80", n), uuid: fmt.Sprint("uuid:", n), types: []string{root, renderer}, description: describedAs(name, renderer)}
}

func (g gadget) location() string { return "http://" + g.at + "/" + g.path }
func (g gadget) addr() netip.Addr { return netip.MustParseAddrPort(g.at).Addr() }

func (g gadget) advert(ssdpType string, extra ...string) ssdp.Advert {
	a := ssdp.Advert{Type: ssdpType, USN: g.uuid + "::" + ssdpType, Headers: ssdp.Headers{{Name: "LOCATION", Value: g.location()}}}
	for _, line := range extra {
		name, value, _ := strings.Cut(line, ": ")
		a.Headers = append(a.Headers, ssdp.Header{Name: name, Value: value})
	}
	return a
}

type world struct {
	*testing.T
	*Source
	mu      sync.Mutex
	gadgets map[string]gadget
	fetched int
	isMute  atomic.Bool
}

func simulate(t *testing.T, test func(w *world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, gadgets: map[string]gadget{}}
		w.Source = New(Link{Search: w.answer, Fetch: w.describe})
		w.Configure(subnets, 5*second)
		test(w)
		w.Close()
		w.pass(10 * second)
		if len(w.devices)+w.room.Used()+w.fetching+w.fetches.Len() > 0 {
			t.Error("devices or fetches outlast the source")
		}
	})
}

func (w *world) answer(data []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.isMute.Load() {
		return errors.New("no buffer space")
	}
	search, _ := ssdp.Parse(data)
	for _, g := range w.gadgets {
		for _, ssdpType := range g.types {
			a := g.advert(ssdpType)
			if a.Answers(search.Type()) && (g.answers == nil || g.answers(search.Type())) {
				time.AfterFunc(100*time.Millisecond, func() { w.Hear(a.Response(search.Type()), g.addr()) })
			}
		}
	}
	return nil
}

func (w *world) describe(ctx context.Context, location string) ([]byte, error) {
	w.mu.Lock()
	w.fetched++
	description := w.gadgets[location].description
	w.mu.Unlock()
	if description == "" {
		<-ctx.Done()
	}
	return []byte(description), ctx.Err()
}

func (w *world) plug(g gadget) gadget {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.gadgets[g.location()] = g
	return g
}

func (w *world) unplug(g gadget) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.gadgets, g.location())
}

func (w *world) announce(g gadget, extra ...string) gadget {
	w.plug(g)
	for _, ssdpType := range g.types {
		w.Hear(g.advert(ssdpType, extra...).Alive(), g.addr())
	}
	return g
}

func (*world) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func nameOf(label, set string) wire.Name {
	name, _ := dnssd.Join(set, dnssd.Local)
	if label != "" {
		name, _ = name.Child(label)
	}
	return name
}

func (w *world) watch(label, set string, rrtype uint16) source.Watch {
	return w.Watch(wire.Question{Name: nameOf(label, set), Type: rrtype}, source.Options{})
}

func (w *world) records(label, set string, rrtype uint16) (records []wire.Record) {
	watch := w.watch(label, set, rrtype)
	defer watch.Close()
	changes, _ := watch.Take()
	for _, c := range changes {
		records = append(records, c.Record)
	}
	return records
}

func (w *world) expectListed(set string, want ...string) {
	w.Helper()
	var got []string
	for _, r := range w.records("", set, dns.TypePTR) {
		instance, _ := r.Target()
		label, _ := instance.Cut()
		got = append(got, label)
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		w.Errorf("%s lists %q, want %q", set, got, want)
	}
}

func (w *world) adverts(label, set string) []ssdp.Advert {
	w.Helper()
	records := w.records(label, set, dns.TypeTXT)
	if len(records) != 1 {
		w.Fatalf("%s has %d TXT records", label, len(records))
	}
	return ssdp.Adverts(records[0])
}

func (w *world) expectTypes(label, set string, want ...string) {
	w.Helper()
	var got []string
	for _, a := range w.adverts(label, set) {
		got = append(got, a.Type)
	}
	if !slices.Equal(got, want) {
		w.Errorf("%s in %s has %q, want %q", label, set, got, want)
	}
}

// changesTo counts every notification, as a device that came and went leaves no net change.
func (w *world) changesTo(label string) *int {
	count := new(int)
	w.Watch(wire.Question{Name: nameOf(label, dnssd.DLNA), Type: dns.TypeANY}, source.Options{Notify: func() { *count++ }})
	return count
}

func TestEachSetHasItsOwnAdverts(t *testing.T) {
	simulate(t, func(w *world) {
		both, speaker, lamp, roku := tv(7, "Den &amp; Hall"), tv(8, "Kitchen"), tv(9, "Lamp"), tv(10, "Roku")
		both.types, speaker.types, lamp.types = []string{root, renderer, dial}, []string{root, renderer, zonePlayer}, []string{root}
		roku.types, roku.answers = []string{"roku:ecp"}, func(target string) bool { return target != ssdp.All }
		for _, g := range []gadget{both, speaker, lamp, roku} {
			w.plug(g)
		}
		w.pass(3 * second)
		w.expectTypes("Den & Hall", dnssd.DIAL, dial, root)
		w.expectTypes("Den & Hall", dnssd.DLNA, renderer, root)
		w.expectTypes("Kitchen", dnssd.Sonos, zonePlayer, root, renderer)
		w.expectListed(dnssd.OtherUPnP, "Lamp")
		w.expectListed(dnssd.Roku, "Roku")
		for _, r := range slices.Concat(w.records("Roku", dnssd.Roku, dns.TypeANY), w.records("", dnssd.Roku, dns.TypePTR)) {
			if got := w.Provenance(r).Senders; !slices.Equal(got, []netip.Addr{roku.addr()}) {
				w.Errorf("%v came from %v", r, got)
			}
		}
		if w.fetched != 4 {
			w.Errorf("%d fetches for 4 devices", w.fetched)
		}
	})
}

func TestOnlyARealChangeIsOne(t *testing.T) {
	simulate(t, func(w *world) {
		g := tv(7, "Den")
		g.answers = func(string) bool { return false }
		chatter := func(n int) {
			w.announce(g, "BOOTID.UPNP.ORG: 1", "X-Model: one", "X-Via: notify", fmt.Sprint("CACHE-CONTROL: max-age=", 1800-n))
			w.pass(second)
			w.Hear(g.advert(renderer, "x-via: response", "x-model: ONE", "WAKEUP: MAC=02:00:00:00:00:07", "bootid.upnp.org: 1").Response(ssdp.All), g.addr())
			w.pass(second)
		}
		chatter(0)
		list, instance := w.changesTo(""), w.changesTo("Den")
		for n := range 60 {
			chatter(n)
		}
		if *instance != 0 {
			w.Error("the records changed")
		}
		w.announce(g, "BOOTID.UPNP.ORG: 2")
		w.pass(second)
		if a := w.adverts("Den", dnssd.DLNA)[0]; a.Headers.Get("BOOTID.UPNP.ORG") != "2" || a.Headers.Get("WAKEUP") == "" || *list != 0 {
			w.Errorf("after a restart: %v, and %d changes to the list", a, *list)
		}
		w.pass(time.Minute)
		w.announce(tv(7, "Study"), "BOOTID.UPNP.ORG: 3")
		w.pass(second)
		w.expectListed(dnssd.DLNA, "Study")
	})
}

func TestAGatewayNeverShows(t *testing.T) {
	for name, reveal := range map[string]func(w *world, g gadget){
		"by its description": func(w *world, g gadget) {
			g.description = describedAs("Router", renderer) + "<serviceType>urn:schemas-upnp-org:service:WANIPConnection:1</serviceType>"
			w.announce(g)
		},
		"by a later advert": func(w *world, g gadget) {
			w.announce(g)
			w.pass(second)
			w.Hear(g.advert(gateway).Alive(), g.addr())
		},
		"by an earlier advert": func(w *world, g gadget) {
			w.Hear(g.advert(gateway).Alive(), g.addr())
			w.Hear(g.advert(gateway).Byebye(), g.addr())
			w.Close()
			w.Configure(subnets, 5*second)
		},
		"by a search, without a description": func(w *world, g gadget) {
			g.description = ""
			w.announce(g)
			w.pass(4 * second)
			g.types = []string{gateway}
			w.plug(g)
		},
		"by a slow description on its port": func(w *world, g gadget) {
			other := gadget{at: g.at, path: "igd.xml", uuid: "uuid:other", types: []string{root}}
			w.announce(g)
			w.announce(other)
			w.pass(3 * second)
			other.description = describedAs("Router", gateway)
			w.plug(other)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.pass(time.Minute)
				changes, g := w.changesTo(""), tv(7, "Router")
				reveal(w, g)
				w.pass(time.Minute)
				w.announce(g)
				w.pass(time.Minute)
				if *changes != 0 || w.Stats().Suppressed == 0 {
					w.Errorf("%d changes, and %+v", *changes, w.Stats())
				}
				g.at = "10.0.0.7:8200"
				w.announce(g)
				w.pass(3 * second)
				w.expectListed(dnssd.DLNA, "Router")
			})
		})
	}
}

// The name at either may be the one by which a share denies the device.
func TestADevicesLocationsShowTogether(t *testing.T) {
	simulate(t, func(w *world) {
		slow := gadget{at: "10.0.0.7:8008", uuid: "uuid:dial", types: []string{root, dial}}
		w.announce(tv(7, "Renderer"))
		w.pass(100 * time.Millisecond)
		w.announce(slow)
		w.pass(second)
		slow.description = describedAs("Bedroom", dial)
		w.plug(slow)
		for range 100 {
			w.pass(50 * time.Millisecond)
			if w.Stats().Devices == 1 {
				w.Fatal("one shows without the other")
			}
		}
		w.expectListed(dnssd.DLNA, "Renderer")
		w.expectListed(dnssd.DIAL, "Bedroom")
	})
}

func TestADeviceWithoutADescription(t *testing.T) {
	simulate(t, func(w *world) {
		typed, bare := tv(7, ""), tv(8, "")
		typed.description, bare.description, bare.types = "", "", []string{root}
		w.announce(typed)
		w.announce(bare)
		w.pass(10 * second)
		w.expectListed(dnssd.DLNA)
		w.pass(2 * time.Minute)
		w.expectListed(dnssd.DLNA, "UPnP device (10.0.0.7)")
		w.expectListed(dnssd.OtherUPnP)
		w.announce(tv(7, "Den"))
		w.pass(second)
		w.expectListed(dnssd.DLNA, "Den")
	})
}

func TestWhatIsNotBelieved(t *testing.T) {
	simulate(t, func(w *world) {
		g, neighbour, far := w.announce(tv(7, "Den")), tv(8, "Hall"), gadget{at: "10.9.0.7:80", uuid: "uuid:far"}
		w.pass(5 * second)
		w.Hear(far.advert(renderer).Alive(), far.addr())
		w.Hear(neighbour.advert(renderer).Alive(), g.addr())
		w.Hear(g.advert(gateway).Alive(), neighbour.addr())
		w.Hear(g.advert(renderer).Byebye(), neighbour.addr())
		w.Hear([]byte("NOTIFY * HTTP/1.1\r\nNT\r\n"), g.addr())
		w.Hear(make([]byte, ssdp.MaxMessage+1), g.addr())
		w.pass(time.Minute)
		w.expectListed(dnssd.DLNA, "Den")
		if s := w.Stats(); s.Disbelieved != 3 || s.Malformed != 1 || s.Oversized != 1 || w.fetched != 1 {
			w.Errorf("%+v, and %d fetches", s, w.fetched)
		}
		w.Hear(g.advert(root).Byebye(), g.addr())
		w.expectListed(dnssd.DLNA)
	})
}

func TestAbsenceNeedsEvidence(t *testing.T) {
	for name, doubt := range map[string]func(w *world){
		"expiry": func(w *world) { w.pass(1790 * second) },
		"RECONFIRM": func(w *world) {
			for _, r := range w.records("", dnssd.DLNA, dns.TypePTR) {
				_ = w.Reconfirm(r, source.Options{})
			}
		},
		"resolve": func(w *world) {
			for _, label := range []string{"Dead", "Live", "Picky"} {
				w.watch(label, dnssd.DLNA, dns.TypeSRV).Refresh(reconfirm.Resolved, fair.Party{})
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				picky := tv(9, "Picky")
				picky.answers = func(target string) bool { return target == ssdp.All }
				dead := w.plug(tv(7, "Dead"))
				w.plug(tv(8, "Live"))
				w.plug(picky)
				w.pass(20 * second)
				w.unplug(dead)
				w.isMute.Store(true)
				doubt(w)
				w.pass(30 * second)
				w.expectListed(dnssd.DLNA, "Dead", "Live", "Picky")
				w.isMute.Store(false)
				w.pass(10 * second)
				w.expectListed(dnssd.DLNA, "Live", "Picky")
			})
		})
	}
}

func TestADeviceThatAnswersNoSearchLastsItsMaxAge(t *testing.T) {
	simulate(t, func(w *world) {
		g := tv(7, "Den")
		g.answers = func(string) bool { return false }
		w.announce(g, "CACHE-CONTROL: max-age=100")
		w.pass(5 * second)
		_ = w.Reconfirm(w.records("", dnssd.DLNA, dns.TypePTR)[0], source.Options{})
		w.pass(90 * second)
		w.expectListed(dnssd.DLNA, "Den")
		w.pass(10 * second)
		w.expectListed(dnssd.DLNA)
	})
}

func TestAMovedDeviceKeepsItsName(t *testing.T) {
	for _, at := range []string{"10.0.0.7:81", "10.0.0.8:80"} {
		simulate(t, func(w *world) {
			g := w.plug(tv(7, "Den"))
			w.pass(time.Minute)
			w.unplug(g)
			g.at = at
			w.announce(g)
			w.pass(8 * second)
			w.expectListed(dnssd.DLNA, "Den")
			if got := w.adverts("Den", dnssd.DLNA)[0].Headers.Get("LOCATION"); got != g.location() {
				w.Errorf("LOCATION is %s, want %s", got, g.location())
			}
		})
	}
}

func TestAnImpostorTakesNeitherPlaceNorName(t *testing.T) {
	simulate(t, func(w *world) {
		g := w.plug(tv(7, "Den"))
		w.pass(time.Minute)
		changes := w.changesTo("Den")
		g.at = "10.0.0.8:80"
		w.announce(g)
		w.pass(time.Minute)
		w.expectListed(dnssd.DLNA, "Den", "Den (10.0.0.8)")
		if *changes != 0 {
			w.Error("the first device changed")
		}
	})
}

func TestSearchesAreFew(t *testing.T) {
	simulate(t, func(w *world) {
		g := w.plug(tv(7, "Den"))
		w.pass(time.Minute)
		before := w.Stats().Searches
		for range 20 {
			w.announce(g)
			w.pass(15 * time.Minute)
		}
		if sent := w.Stats().Searches - before; sent != 0 {
			w.Errorf("%d searches on an idle link", sent)
		}
		list := w.watch("", dnssd.DLNA, dns.TypePTR)
		for range 100 {
			list.Refresh(reconfirm.Wanted, fair.Party{})
			w.pass(second / 10)
		}
		if sent := w.Stats().Searches - before; int(sent) != len(sweep) {
			w.Errorf("%d searches on demand, want %d", sent, len(sweep))
		}
	})
}

func TestAnAdvertThatIsNoLongerAnnouncedGoes(t *testing.T) {
	simulate(t, func(w *world) {
		g := tv(7, "Den")
		g.types = []string{dial, root, renderer}
		w.announce(g)
		for range 10 {
			w.pass(15 * time.Minute)
			w.announce(tv(7, "Den"))
		}
		w.expectListed(dnssd.DIAL)
		w.expectTypes("Den", dnssd.DLNA, renderer, root)
	})
}

func TestOneDeviceCannotCrowdOutOthers(t *testing.T) {
	simulate(t, func(w *world) {
		flood := tv(7, "Flood")
		for n := range 1000 {
			flood.path = ""
			w.Hear(flood.advert(fmt.Sprint("urn:x:service:y:", n)).Alive(), flood.addr())
			flood.path = fmt.Sprint(n)
			w.Hear(flood.advert(root).Alive(), flood.addr())
		}
		w.announce(tv(8, "Den"))
		w.pass(5 * second)
		w.expectListed(dnssd.DLNA, "Den")
		if got, want := w.Stats().OverLimit, 2000-maxAdverts-(deviceLimit.Each-1); int(got) != want {
			w.Errorf("%d messages were over the limits, want %d", got, want)
		}
	})
}

func TestRenumbering(t *testing.T) {
	simulate(t, func(w *world) {
		w.plug(tv(7, "Den"))
		moved := tv(8, "Hall")
		moved.at = "10.1.0.8:80"
		w.plug(moved)
		w.pass(time.Minute)
		w.expectListed(dnssd.DLNA, "Den")
		w.Configure([]netip.Prefix{netip.MustParsePrefix("10.1.0.0/24")}, 5*second)
		w.pass(3 * second)
		w.expectListed(dnssd.DLNA, "Hall")
	})
}

func TestAQuestionWithNoAnswerIsSearchedForSooner(t *testing.T) {
	simulate(t, func(w *world) {
		w.plug(tv(7, "Den"))
		w.pass(15 * second)
		stick := tv(8, "Stick")
		stick.types = []string{root, dial}
		w.plug(stick)
		demand := func(set string) {
			list, _ := dnssd.Join(set, dnssd.Local)
			watch := w.Watch(wire.Question{Name: list, Type: dns.TypePTR}, source.Options{})
			defer watch.Close()
			watch.Refresh(reconfirm.Wanted, fair.Party{})
			w.pass(3 * second)
		}
		demand(dnssd.DLNA)
		w.expectListed(dnssd.DIAL)
		demand(dnssd.DIAL)
		w.expectListed(dnssd.DIAL, "Stick")
	})
}

func TestADeviceThatRestartsAsAGatewayGoes(t *testing.T) {
	simulate(t, func(w *world) {
		g := w.announce(tv(7, "Box"), "BOOTID.UPNP.ORG: 1")
		w.pass(2 * time.Minute)
		w.expectListed(dnssd.DLNA, "Box")
		g.description = describedAs("Box", gateway)
		w.announce(g, "BOOTID.UPNP.ORG: 2")
		w.pass(second)
		w.expectListed(dnssd.DLNA)
	})
}
