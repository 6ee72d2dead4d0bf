package upnp_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/publish/upnp"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	list     = dnssd.DLNA + ".iot.example."
	root     = "upnp:rootdevice"
	renderer = "urn:schemas-upnp-org:device:MediaRenderer:2"
	phone    = "192.168.1.50:4000"
)

var config = upnp.Config{Interface: "lan", Subnets: []netip.Prefix{netip.MustParsePrefix("192.168.1.1/24")}, Lists: []wire.Name{wire.MustName(list)}}

// A world is a publisher's source and its link.
type world struct {
	*testing.T
	*upnp.Publisher
	mu          sync.Mutex
	services    map[string][]wire.Record
	subscribers map[*wire.Question]func(*lookup.Update)
	sent        []string
	demanded    []string
}

func simulate(t *testing.T, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, services: map[string][]wire.Record{}, subscribers: map[*wire.Question]func(*lookup.Update){}}
		w.Publisher = upnp.Start(w, config)
		defer w.HandOver()
		w.Attach(w)
		test(w)
	})
}

func changesTo(q wire.Question, records []wire.Record, removed bool) (changes []wire.Change) {
	for _, r := range records {
		if r.Type == q.Type && r.Name.Equal(q.Name) {
			changes = append(changes, wire.Change{Record: r, Removed: removed})
		}
	}
	return changes
}

func (w *world) Subscribe(q wire.Question, _ lookup.Client, deliver func(*lookup.Update)) (func(), error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.subscribers[&q] = deliver
	for _, records := range w.services {
		deliver(&lookup.Update{Changes: changesTo(q, records, false)})
	}
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.subscribers, &q)
	}, nil
}

func (w *world) Demand(q wire.Question, _ lookup.Client, _ netip.Addr) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.demanded = append(w.demanded, q.Name.String())
}

func (w *world) Send(data []byte, device netip.Addr, to netip.AddrPort) error {
	m, err := ssdp.Parse(data)
	kind := map[ssdp.Kind]string{ssdp.Alive: "alive", ssdp.Byebye: "byebye", ssdp.Response: to.String()}[m.Kind]
	w.mu.Lock()
	defer w.mu.Unlock()
	w.sent = append(w.sent, fmt.Sprint(kind, " ", m.Get("USN"), " ", device))
	return err
}

func advertsOf(uuid, at string, types ...string) (adverts []ssdp.Advert) {
	for _, t := range types {
		headers := ssdp.Headers{{Name: "CACHE-CONTROL", Value: "max-age=100"}, {Name: "LOCATION", Value: "http://" + at + "/"}}
		adverts = append(adverts, ssdp.Advert{Type: t, USN: uuid + "::" + t, Headers: headers})
	}
	return adverts
}

// set makes a service, or removes one that is given no adverts.
func (w *world) set(instance, at string, adverts ...ssdp.Advert) {
	var records []wire.Record
	if len(adverts) > 0 {
		name := instance + "." + list
		address, port, _ := strings.Cut(at, ":")
		records = []wire.Record{
			simnet.Record(list + " 60 PTR " + name), simnet.Record(name + " 60 SRV 0 0 " + port + " " + name),
			simnet.Record(name + " 60 A " + address), ssdp.TXT(wire.MustName(name), 60, instance, adverts),
		}
	}
	without := func(all, some []wire.Record) []wire.Record {
		return slices.DeleteFunc(slices.Clone(all), func(r wire.Record) bool {
			return slices.ContainsFunc(some, func(other wire.Record) bool { return other.Key() == r.Key() })
		})
	}
	w.mu.Lock()
	former := w.services[instance]
	w.services[instance] = records
	for q, deliver := range w.subscribers {
		deliver(&lookup.Update{Changes: append(changesTo(*q, without(former, records), true), changesTo(*q, without(records, former), false)...)})
	}
	w.mu.Unlock()
	synctest.Wait()
}

func (w *world) add(name, at string, types ...string) {
	w.set(name, at, advertsOf(name, at, types...)...)
}

func (w *world) search(from, target string) {
	w.Hear([]byte("M-SEARCH * HTTP/1.1\nMAN: ssdp:discover\nST: "+target), netip.MustParseAddrPort(from))
	synctest.Wait()
}

// after returns what has been sent since the last call, once some time has passed.
func (w *world) after(wait time.Duration) (sent []string) {
	time.Sleep(wait)
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	sent, w.sent = w.sent, nil
	return sent
}

func (w *world) expect(want ...string) {
	w.Helper()
	if got := w.after(2 * time.Second); !slices.Equal(got, want) {
		w.Errorf("sent %q, want %q", got, want)
	}
}

func TestASearchGetsEachUSNOnce(t *testing.T) {
	simulate(t, func(w *world) {
		const older = "urn:schemas-upnp-org:device:MediaRenderer:1"
		w.add("tv", "10.0.0.7:80", root, renderer, older)
		w.set("twin", "10.0.0.7:80", advertsOf("tv", "10.0.0.7:80", root)...)
		w.set("newcomer", "10.0.0.6:80", advertsOf("tv", "10.0.0.6:80", root)...)
		w.after(time.Second)
		w.search(phone, root)
		w.search(phone, older)
		w.expect(phone+" tv::"+root+" 10.0.0.7", phone+" tv::"+older+" 10.0.0.7")
	})
}

func TestASearchIsDemandAndStaysOpenForASecond(t *testing.T) {
	simulate(t, func(w *world) {
		w.add("a", "10.0.0.7:80", root)
		w.after(time.Second)
		w.search(phone, "roku:ecp")
		w.search(phone, root)
		if want := []string{"a." + list, list}; !slices.Equal(w.demanded, want) {
			w.Errorf("demanded %q, want %q", w.demanded, want)
		}
		time.Sleep(900 * time.Millisecond)
		w.add("b", "10.0.0.8:80", root)
		time.Sleep(200 * time.Millisecond)
		w.add("c", "10.0.0.9:80", root)
		w.expect(phone+" a::"+root+" 10.0.0.7", "alive b::"+root+" 10.0.0.8", phone+" b::"+root+" 10.0.0.8", "alive c::"+root+" 10.0.0.9")
	})
}

func TestOnlyAClientOnTheLinkIsHeard(t *testing.T) {
	simulate(t, func(w *world) {
		w.add("tv", "10.0.0.7:80", root)
		w.after(time.Second)
		w.search("192.168.2.50:4000", root)
		w.search("192.168.1.2:1901", root)
		w.Hear(ssdp.NewSearch(root), netip.MustParseAddrPort(phone)) // by a reflector
		w.Hear([]byte("nonsense"), netip.MustParseAddrPort(phone))
		w.expect()
		if ignored := w.Stats().Ignored; len(w.demanded) > 0 || ignored != 2 {
			w.Errorf("demanded %q and ignored %d, want nothing and 2", w.demanded, ignored)
		}
	})
}

func TestAnotherProxysRecordsAreChecked(t *testing.T) {
	simulate(t, func(w *world) {
		w.set("address", "10.0.0.7:80", advertsOf("a", "10.0.0.1:80", root)...)
		w.set("port", "10.0.0.7:80", advertsOf("b", "10.0.0.7:22", root)...)
		w.add("loopback", "127.0.0.1:80", root)
		w.add("neighbour", "192.168.1.9:80", root)
		w.add("gateway", "10.0.0.2:5000", root, "urn:schemas-upnp-org:device:WANDevice:1")
		w.add("sibling", "10.0.0.2:5000", root)
		w.search(phone, ssdp.All)
		w.expect()
	})
}

func TestOnlyAMoveOrADepartureBringsAByebye(t *testing.T) {
	simulate(t, func(w *world) {
		w.add("tv", "10.0.0.7:80", root, renderer)
		w.expect("alive tv::"+root+" 10.0.0.7", "alive tv::"+renderer+" 10.0.0.7")
		w.add("tv", "10.0.0.7:80", root)
		w.Update(config)
		w.expect()

		rebooted := advertsOf("tv", "10.0.0.7:80", root)[0]
		rebooted.Headers = append(rebooted.Headers, ssdp.Header{Name: "BOOTID.UPNP.ORG", Value: "2"})
		w.set("tv", "10.0.0.7:80", rebooted)
		w.expect("alive tv::" + root + " 10.0.0.7")
		w.set("moved", "10.0.0.8:80", advertsOf("tv", "10.0.0.8:80", root)...)
		w.set("tv", "")
		w.expect("byebye tv::"+root+" 10.0.0.7", "alive tv::"+root+" 10.0.0.8")
		w.Stop(w.Context())
		w.expect("byebye tv::" + root + " 10.0.0.8")
	})
}

func TestAByebyeDoesNotTakeADevicesOtherLocation(t *testing.T) {
	simulate(t, func(w *world) {
		w.add("tv", "10.0.0.7:80", root)
		w.set("second", "10.0.0.7:81", advertsOf("tv", "10.0.0.7:81", renderer)...)
		w.after(time.Second)
		w.set("second", "")
		w.expect("byebye tv::"+renderer+" 10.0.0.7", "alive tv::"+root+" 10.0.0.7")
	})
}

func TestAliveIsRepeatedTwiceInAMaxAge(t *testing.T) {
	simulate(t, func(w *world) {
		w.add("tv", "10.0.0.7:80", root)
		if sent := w.after(99 * time.Second); len(sent) != 3 {
			w.Errorf("sent %q, want the first alive and two more", sent)
		}
	})
}

func TestABusyAskerNeitherRaisesTheRateNorStarvesAnother(t *testing.T) {
	simulate(t, func(w *world) {
		const devices = 50
		for i := range devices {
			w.add(fmt.Sprint("tv", i), fmt.Sprintf("10.0.0.%d:80", 10+i), root, renderer)
		}
		if burst, rest := len(w.after(0)), len(w.after(2*time.Second)); burst != 20 || burst+rest != 2*devices {
			w.Errorf("announced %d at once and %d later", burst, rest)
		}
		for range 1000 {
			w.search("192.168.1.66:4000", ssdp.All)
		}
		w.search(phone, ssdp.All)
		sent := w.after(5 * time.Second)
		toPhone := strings.Count(strings.Join(sent, "\n"), phone)
		if len(sent) > 570 || toPhone != 2*devices {
			w.Errorf("sent %d replies, and %d of them to the phone", len(sent), toPhone)
		}
	})
}
