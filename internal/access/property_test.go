package access_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/system/arrival"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

func TestMain(m *testing.M) { simnet.Main(m) }

// An approach is one way in which a host can appear to the proxy.
type approach struct {
	host
	client lookup.Client
	// isPlain is set if it hides nothing about itself, and so must see all it may.
	isPlain bool
}

var (
	laptop, tablet = host{"lan", "192.168.1.50"}, host{"lan", "192.168.1.60"}
	visitor        = host{"guest", "192.168.30.5"}

	approaches = []approach{
		{laptop, from(laptop.address, lan), true},
		{tablet, from(tablet.address, lan), true},
		{visitor, from(visitor.address, guest), true},
		{host{"guest", "10.30.0.5"}, from("10.30.0.5", guest), true},
		{host{"wg0", "100.64.0.7"}, from("100.64.0.7", wg0), true},
		{host{"lo", "127.0.0.1"}, from("127.0.0.1", lo), true},
		{laptop, named("192.168.1.50/32"), true},
		{visitor, named("192.168.30.5/32"), true},
		{laptop, from("fe80::5", lan), false},
		{visitor, from("fe80::5", guest), false},
		{visitor, from("169.254.0.5", guest), false},
		{laptop, named("192.168.1.0/24"), false},
		{visitor, named("192.168.0.0/16"), false},
		{visitor, named("0.0.0.0/0"), false},
		{visitor, named("fe80::5/128"), false},
	}
)

func TestNothingIsSeenThatTheModelHides(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		m := anyModel.Draw(rt, "model")
		cfg, err := config.Parse("", []byte(m.toml()))
		if err != nil {
			rt.Fatal(err)
		}
		synctest.Test(t, func(t *testing.T) { err = compare(t, m, cfg, planFor(cfg)) })
		if err != nil {
			rt.Fatalf("%v\n%s", err, m.toml())
		}
	})
}

func planFor(cfg *config.Config) *plan.Plan {
	var ifaces []ifwatch.Interface
	for _, i := range interfaces {
		flags := net.FlagUp | net.FlagRunning | map[string]net.Flags{"lo": net.FlagLoopback, "wg0": net.FlagPointToPoint}[i.Name] | net.FlagMulticast
		addrs := slices.DeleteFunc(slices.Clone(i.Addrs), func(p netip.Prefix) bool { return p.Addr() == netip.MustParseAddr("192.168.31.1") })
		ifaces = append(ifaces, ifwatch.Interface{Interface: net.Interface{Name: i.Name, Index: i.Index, Flags: flags}, Addrs: addrs})
	}
	return plan.Make(cfg, ifaces)
}

// A witness is a source that notes what it is asked to verify.
type witness struct {
	bridge.Source
	doubted []wire.Record
}

func (w *witness) Reconfirm(r wire.Record, _ uint8) error {
	w.doubted = append(w.doubted, r)
	return nil
}

func (t thing) records() []wire.Record {
	addr := netip.MustParseAddr(t.address)
	reverse := wire.NewPTR(wire.ReverseName(addr), 120, wire.MustName(t.host+".local"))
	if t.instance == "" {
		return []wire.Record{reverse, wire.NewAddress(wire.MustName(t.host+".local"), 120, addr)}
	}
	subtype := simnet.Record(fmt.Sprintf("_x._sub.%[1]s.local. 4500 PTR %[2]s.%[1]s.local.", t.serviceType, t.instance))
	return append(simnet.Service(t.instance, t.serviceType, t.host, t.address), reverse, subtype)
}

var iotDomain, mergeDomain = wire.MustName("iot.home.arpa"), wire.MustName("all.home.arpa")

// served returns the records as the proxy names them, with lists under domain.
func served(records []wire.Record, domain wire.Name) (translated []wire.Record) {
	for _, r := range records {
		r, _ = r.MapNames(func(name wire.Name) (wire.Name, bool) { return name.Rebase(dnssd.Local, iotDomain) })
		if name, isLocal := r.Name.Rebase(dnssd.Local, domain); isLocal {
			r.Name = name
		}
		translated = append(translated, r)
	}
	return translated
}

func compare(t *testing.T, m model, cfg *config.Config, p *plan.Plan) error {
	var records []wire.Record
	for _, thing := range things {
		records = append(records, thing.records()...)
	}
	network := simnet.NewNetwork(t)
	network.Device(simnet.Quirks{}, records...).Announce()
	zone, iot := network.Zone("iot.home.arpa")
	copies := new(mdns.Copies)
	copies.Reserve(mirror.CopyTTLs...)
	iot.Recognise(copies, nil)
	source := &witness{Source: zone.Source}
	p.Bridge.Zones[0].Source = source
	b := bridge.New(p.Bridge)
	t.Cleanup(b.Close)
	o := p.Server
	gate := access.Gate{
		Machine: access.NewMachine(o.Interfaces),
		Allow:   access.Group{Networks: o.Allow, Interfaces: o.AllowInterfaces}, Deny: access.Group{Networks: o.Deny, Interfaces: o.DenyInterfaces},
	}

	all := slices.Concat(served(records, iotDomain), served(records, mergeDomain))
	seen := make([]transcript, len(approaches))
	var asking sync.WaitGroup
	for i, a := range approaches {
		if gate.Admits(a.client) {
			seen[i].askEveryWay(&asking, b, a.client, all)
		}
	}
	asking.Wait()

	var errs []error
	for i, a := range approaches {
		if gate.Admits(a.client) {
			source.doubted = nil
			for _, r := range all {
				_ = b.Reconfirm(r, a.client)
			}
			seen[i].note(source.doubted...)
		}
		var want []string
		if !a.isIn(m.deny) {
			want = m.visible(a.host)
		}
		if got := seen[i].names(); a.isPlain && !slices.Equal(got, want) || !isSubset(got, want) {
			errs = append(errs, fmt.Errorf("%+v sees %q, and may see %q", a, got, want))
		}
	}
	errs = append(errs, compareStatus(m, cfg, p))
	for _, h := range []host{laptop, visitor} {
		network := mirrorTo(t, b, copies, h.link)
		shown := mirrored(network, records)
		if want := m.visible(h); !isSubset(shown, want) {
			errs = append(errs, fmt.Errorf("%q is mirrored to %v, which may see %q", shown, h, want))
		}
		errs = append(errs, compareGuesses(network, shown))
	}
	return errors.Join(errs...)
}

func isSubset(some, all []string) bool {
	return !slices.ContainsFunc(some, func(name string) bool { return !slices.Contains(all, name) })
}

// A transcript is all that a client has been told.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (t *transcript) note(records ...wire.Record) {
	t.mu.Lock()
	defer t.mu.Unlock()
	fmt.Fprintln(&t.text, records)
}

func (t *transcript) noteMessage(msg *dns.Msg) {
	for _, rr := range slices.Concat(msg.Answer, msg.Ns, msg.Extra) {
		r, _ := wire.FromRR(rr)
		t.note(r)
	}
}

func (t *transcript) names() (names []string) {
	text := strings.ToLower(t.text.String())
	for _, thing := range things {
		for _, name := range []string{thing.instance, thing.host} {
			if name != "" && strings.Contains(text, strings.ToLower(name)) {
				names = append(names, name)
			}
		}
	}
	return names
}

func (t *transcript) askEveryWay(asking *sync.WaitGroup, b *bridge.Bridge, client lookup.Client, records []wire.Record) {
	questions := map[wire.Question]bool{}
	for _, r := range records {
		if r.Type == dns.TypePTR || r.Name.Within(iotDomain) {
			questions[r.Question()], questions[wire.Question{Name: r.Name, Type: dns.TypeANY}] = true, true
		}
	}
	for _, domain := range []wire.Name{iotDomain, mergeDomain} {
		lists, _ := dnssd.Join(dnssd.ListsPrefix, domain)
		questions[wire.Question{Name: lists, Type: dns.TypePTR}] = true
	}
	for q := range questions {
		asking.Go(func() {
			cancel, err := b.Subscribe(q, client, func(u *lookup.Update) {
				for _, c := range u.Changes {
					t.note(c.Record)
				}
			})
			if err != nil {
				return
			}
			defer cancel()
			answer, _ := b.Resolve(context.Background(), q, client)
			t.noteAnswer(q, answer)
			time.Sleep(time.Second / 2) // for others to prepare theirs
			t.noteAnswer(q, b.Prepared(q.Name.Append(nil), q.Type, client))
		})
	}
}

func (t *transcript) noteAnswer(q wire.Question, answer *lookup.Answer) {
	if answer == nil {
		return
	}
	header, body := answer.Fit(dns.MaxMsgSize)
	header.Questions = 1
	msg := new(dns.Msg)
	if err := msg.Unpack(slices.Concat(header.Append(nil), q.Name.Append(nil), []byte{0, 1, 0, 1}, body)); err != nil {
		panic(err)
	}
	t.noteMessage(msg)
}

// mirrorTo returns a link that has a mirror of everything.
func mirrorTo(t *testing.T, b *bridge.Bridge, copies *mdns.Copies, name string) *simnet.Network {
	network := simnet.NewNetwork(t)
	target := network.Link(mdns.Limits{})
	target.Recognise(copies, nil)
	m := mirror.Start(target, b, mirror.Config{
		Client: link(name), Zones: []mirror.Zone{{Domain: iotDomain, HostDomain: iotDomain}},
		Feeds: []mirror.Feed{{From: mergeDomain, Members: []wire.Name{iotDomain}, Types: []string{dnssd.AllTypes}, Hosts: []string{"*"}}},
	})
	t.Cleanup(func() { m.Stop(context.Background()) })
	return network
}

// mirrored returns what a link is shown that asks for everything.
func mirrored(network *simnet.Network, records []wire.Record) []string {
	query := new(dns.Msg)
	for _, r := range records {
		query.Question = append(query.Question, dns.Question{Name: r.Name.ZoneText(), Qtype: r.Type, Qclass: dns.ClassINET})
	}
	data, _ := query.Pack()
	network.Inject(mdns.Packet{Data: data, From: netip.MustParseAddrPort("10.255.9.9:5353")})
	time.Sleep(3 * time.Second)
	var seen transcript
	for _, sent := range network.Responses() {
		seen.noteMessage(sent.Msg)
	}
	return seen.names()
}

// compareGuesses checks that a browse is answered alike whether it carries a
// right guess at a copy that another link has, or a wrong one.
func compareGuesses(network *simnet.Network, shown []string) error {
	asker := netip.MustParseAddrPort("10.255.9.9:40000")
	replies := func(host, address string) int {
		query := new(dns.Msg).SetQuestion("_services._dns-sd._udp.local.", dns.TypePTR)
		guess, _ := wire.NewAddress(wire.MustName(host+".local"), mirror.CopyTTLs[0], netip.MustParseAddr(address)).RR()
		query.Ns = []dns.RR{guess}
		data, _ := query.Pack()
		network.Inject(mdns.Packet{Data: data, From: asker, OnLink: true})
		time.Sleep(time.Second / 10)
		return len(network.Take(func(s simnet.Sent) bool { return s.To == asker }))
	}
	for _, t := range things {
		if !slices.Contains(shown, t.host) && replies(t.host, t.address) != replies(t.host, "10.0.0.99") {
			return fmt.Errorf("a guess at %s is confirmed", t.host)
		}
	}
	return nil
}

// compareStatus checks that the API is open only to those who may see everything.
func compareStatus(m model, cfg *config.Config, p *plan.Plan) error {
	handler := status.New(nil)
	handler.Configure(status.Options{Gate: p.Gate, Zones: p.Bridge.Zones, Plan: p, Config: cfg})
	for _, a := range approaches {
		i := slices.IndexFunc(interfaces, func(iface lookup.Interface) bool { return iface.Name == a.client.Interface })
		if i < 0 || a.link == "lo" {
			continue // a resolver's client cannot connect, and lo is the operator
		}
		local := arrival.Addr{Origin: arrival.Origin{Remote: a.client.Subnet.Addr(), Index: interfaces[i].Index}}
		response := httptest.NewRecorder()
		handler.ServeHTTP(response, httptest.NewRequestWithContext(
			context.WithValue(context.Background(), http.LocalAddrContextKey, local), http.MethodGet, "http://localhost/api/v1/events", nil))
		if visible := m.visible(a.host); response.Code == http.StatusOK && !slices.Equal(visible, model{}.visible(a.host)) {
			return fmt.Errorf("%+v may read the status API, and may see only %q", a, visible)
		}
	}
	return nil
}
