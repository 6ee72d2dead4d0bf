package mirror_test

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

func TestMain(m *testing.M) { simnet.Main(m) }

const second = time.Second

var (
	printer = simnet.Printer("P", "host", "10.0.0.9")

	everything = []uint16{dns.TypePTR, dns.TypeSRV, dns.TypeTXT, dns.TypeA, dns.TypeAAAA}
	reachable  = []uint16{dns.TypeSRV, dns.TypeA}

	phone   = netip.MustParseAddrPort("10.255.9.9:5353")
	oneShot = netip.MustParseAddrPort("10.255.9.9:40000")
)

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// A house is three links, a, b and c.
type house struct {
	*testing.T
	links map[string]*simnet.Network
	heard map[string]map[wire.Key]heard
	// types and hosts are what the next proxy mirrors.
	types, hosts []string
	// remote is the link that its mirrors take for a remote's.
	remote string
	// suffix is that of its feeds.
	suffix string
	// kept is what the next proxy recalls of b.
	kept *keeper
}

type heard struct {
	wire.Record
	at time.Duration
}

func simulate(t *testing.T, test func(h *house)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		h := &house{T: t, links: map[string]*simnet.Network{}, heard: map[string]map[wire.Key]heard{}, types: []string{"_ipp._tcp"}}
		for _, name := range []string{"a", "b", "c"} {
			h.links[name], h.heard[name] = simnet.NewNetwork(t), map[wire.Key]heard{}
		}
		test(h)
	})
}

type proxy struct {
	*simnet.Proxy
	links   map[string]*mdns.Link
	mirrors map[string]*mirror.Mirror
	configs map[string]mirror.Config
}

// proxy starts one on all links, with mirrors written like "a>b".
func (h *house) proxy(routes ...string) *proxy {
	p := &proxy{links: map[string]*mdns.Link{}, mirrors: map[string]*mirror.Mirror{}, configs: map[string]mirror.Config{}}
	var zones []bridge.Zone
	var mirrored []mirror.Zone
	copies := new(mdns.Copies)
	copies.Reserve(mirror.CopyTTLs...)
	for _, name := range []string{"a", "b", "c"} {
		zone, link := h.links[name].Zone(name + ".example")
		link.Recognise(copies, nil)
		zones, p.links[name] = append(zones, zone), link
		mirrored = append(mirrored, mirror.Zone{Domain: zone.Domain, HostDomain: zone.Domain, IsRemote: name == h.remote})
	}
	p.Proxy = simnet.NewProxy(h, zones...)
	for _, route := range routes {
		from, to, _ := strings.Cut(route, ">")
		p.configs[to] = mirror.Config{
			Client: lookup.Client{Subnet: netip.MustParsePrefix("10.2.0.0/24")},
			Own:    wire.MustName(to + ".example"), Zones: mirrored, ReconfirmWait: 5 * second,
			Feeds: append(p.configs[to].Feeds, mirror.Feed{From: wire.MustName(from + ".example"), Types: h.types, Hosts: h.hosts, Suffix: h.suffix}),
		}
	}
	for to, config := range p.configs {
		p.mirrors[to] = mirror.Start(p.links[to], p.Bridge, config)
		if to == "b" && h.kept != nil {
			p.mirrors[to].Remember(h.kept)
		}
		h.Cleanup(func() { p.mirrors[to].Stop(context.Background()) })
	}
	return p
}

// listen returns a link's responses since the last call, and updates the cache
// of a plain client there.
func (h *house) listen(link string) []simnet.Sent {
	synctest.Wait()
	responses, cache := h.links[link].Responses(), h.heard[link]
	for _, sent := range responses {
		for _, rr := range slices.Concat(sent.Msg.Answer, sent.Msg.Extra) {
			r, _ := wire.FromRR(rr)
			if rr.Header().Class&(1<<15) != 0 { // RFC 6762 §10.2
				maps.DeleteFunc(cache, func(_ wire.Key, old heard) bool {
					return r.Question().Matches(old.Record) && sent.At-old.at >= second
				})
			}
			cache[r.Key()] = heard{r, sent.At}
			if r.TTL == 0 {
				delete(cache, r.Key())
			}
		}
	}
	return responses
}

func text(r wire.Record) string {
	return strings.ReplaceAll(fmt.Sprint(r.Name, " ", r.DataText()), `\`, "")
}

// cache returns what a plain client that has always listened on a link holds.
func (h *house) cache(link string, types ...uint16) (lines []string) {
	h.listen(link)
	for _, r := range h.heard[link] {
		if slices.Contains(types, r.Type) {
			lines = append(lines, text(r.Record))
		}
	}
	slices.Sort(lines)
	return lines
}

// said returns the records of a type in a link's responses since the last look,
// in order, with "-" before a goodbye.
func (h *house) said(link string, rrtype uint16) (lines []string) {
	for _, sent := range h.listen(link) {
		for _, rr := range slices.Concat(sent.Msg.Answer, sent.Msg.Extra) {
			switch r, _ := wire.FromRR(rr); {
			case r.Type != rrtype || strings.HasPrefix(r.Name.String(), "_sdproxy"):
			case r.TTL == 0:
				lines = append(lines, "-"+text(r))
			default:
				lines = append(lines, text(r))
			}
		}
	}
	return lines
}

func (h *house) expect(link string, types []uint16, want ...string) {
	h.Helper()
	if got := h.cache(link, types...); !slices.Equal(got, want) {
		h.Errorf("on %s:\n got %q\nwant %q", link, got, want)
	}
}

// ask sends a question on b.
func (h *house) ask(from netip.AddrPort, name string, rrtype uint16) {
	data, _ := (&dns.Msg{Question: []dns.Question{{Name: name, Qtype: rrtype, Qclass: dns.ClassINET}}}).Pack()
	h.links["b"].Inject(mdns.Packet{Data: data, From: from, OnLink: true})
}

func (h *house) browse(name string) { h.ask(phone, name, dns.TypePTR) }

// questionsOnA returns the names asked since the last look.
func (h *house) questionsOnA() (names []string) {
	synctest.Wait()
	for _, sent := range h.links["a"].Queries() {
		for _, q := range sent.Msg.Question {
			names = append(names, q.Name)
		}
	}
	return names
}

// realDeviceOnB probes and announces as a proper device does, and fails the test
// if it is made to give up a name. records are as [simnet.Service] returns them.
func (h *house) realDeviceOnB(records []wire.Record) *mdns.Responder {
	r := mdns.NewResponder(h.links["b"].Link(mdns.Limits{}), mdns.ResponderOptions{
		Lost: func(name wire.Name, _ bool) { h.Errorf("the real device lost %v", name) },
	})
	h.Cleanup(r.Close)
	r.Publish(mdns.Group{Name: records[4].Name, Unique: records[4:]})
	pass(second)
	r.Publish(mdns.Group{Name: records[1].Name, Unique: records[1:3], Shared: records[:1]})
	return r
}

// stranger is another printer with the same names.
func stranger(host, address string) []wire.Record {
	records := simnet.Printer("P", host, address)
	records[2] = simnet.Record(`P._ipp._tcp.local. 4500 TXT "rp=other"`)
	return records
}

func (h *house) realPrinterOnB() *mdns.Responder {
	return h.realDeviceOnB(stranger("host", "10.2.0.9"))
}
