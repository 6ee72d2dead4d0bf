package pushserver_test

import (
	"context"
	"crypto/tls"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/wire"
)

func TestMain(m *testing.M) { simnet.Main(m) }

// Pieces of vectors, worked out from RFC 8490 and RFC 8765.
const (
	counts    = " 0000 0000 0000 0000 "
	name      = " 01'a' 01'z' 00 "
	subscribe = "0001 3000" + counts + "0040 0009" + name + "0001 0001"
	accepted  = "0001 b000" + counts
	keepalive = "0009 3000" + counts + "0001 0008 00002710 00004e20" // 10 s, 20 s
	kept      = "0009 b000" + counts + "0001 0008 00002710 00004e20"
	push      = "0000 3000" + counts + "0041"
	added     = push + "0013" + name + "0001 0001 00000078 0004 0a000001"
	removed   = push + "0013" + name + "0001 0001 ffffffff 0004 0a000001"
	plainDNS  = "0005 0000 0001 0000 0000 0000" + name + "0001 0001"

	second = time.Second
)

var (
	zone    = wire.MustName("z")
	address = simnet.Record("a.z. 120 A 10.0.0.1")
)

// backend serves the zone "z." from memory. Names that begin with "slow" take a
// second.
type backend struct {
	mu       sync.Mutex
	records  []wire.Record
	sinks    map[*wire.Question]func(*lookup.Update)
	doubted  []wire.Record
	clients  []lookup.Client
	prepared *lookup.Answer

	subscriber lookup.Client // the latest
}

func (b *backend) Prepared([]byte, uint16, lookup.Client) *lookup.Answer { return b.prepared }

func (b *backend) Resolve(_ context.Context, q wire.Question, client lookup.Client) (*lookup.Answer, error) {
	if first, _ := q.Name.Cut(); first == "slow" {
		time.Sleep(second)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.clients = append(b.clients, client)
	if !q.Name.Within(zone) {
		return nil, lookup.ErrNotAuthoritative
	}
	var extra [][]wire.Record
	for _, r := range b.records {
		if r.Name.Equal(wire.MustName("extra.z")) {
			extra = append(extra, []wire.Record{r})
		}
	}
	return lookup.NewAnswer(q.Name, b.matching(q), nil, extra), nil
}

func (b *backend) matching(q wire.Question) []wire.Record {
	return slices.DeleteFunc(slices.Clone(b.records), func(r wire.Record) bool { return !q.Matches(r) })
}

func (b *backend) Subscribe(q wire.Question, client lookup.Client, deliver func(*lookup.Update)) (func(), error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.subscriber = client
	if !q.Name.Within(zone) {
		return nil, lookup.ErrNotAuthoritative
	}
	snapshot := new(lookup.Update)
	for _, r := range b.matching(q) {
		snapshot.Changes = append(snapshot.Changes, wire.Change{Record: r})
	}
	deliver(snapshot)
	b.sinks[&q] = deliver
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.sinks, &q)
	}, nil
}

func (b *backend) Reconfirm(r wire.Record, _ lookup.Client) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.doubted = append(b.doubted, r)
	return nil
}

// toggle adds the records that are absent and removes the others, in one update.
func (b *backend) toggle(records ...wire.Record) {
	b.mu.Lock()
	defer b.mu.Unlock()
	var changes []wire.Change
	for _, r := range records {
		i := slices.Index(b.records, r)
		changes = append(changes, wire.Change{Record: r, Removed: i >= 0})
		if i >= 0 {
			b.records = slices.Delete(b.records, i, i+1)
		} else {
			b.records = append(b.records, r)
		}
	}
	for q, deliver := range b.sinks {
		if own := slices.DeleteFunc(slices.Clone(changes), func(c wire.Change) bool { return !q.Matches(c.Record) }); len(own) > 0 {
			deliver(&lookup.Update{Changes: own, Empty: !slices.ContainsFunc(b.records, q.Matches)})
		}
	}
}

func newBackend() *backend { return &backend{sinks: map[*wire.Question]func(*lookup.Update){}} }

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

// A rig is a server with a TLS and a cleartext listener, in simulated time.
type rig struct {
	*testing.T
	*backend
	server        *pushserver.Server
	options       pushserver.Options
	secure, clear *simnet.Listener
	trust         *tls.Config
}

func simulate(t *testing.T, test func(r *rig)) {
	t.Helper()
	serverTLS, clientTLS := simnet.TLS(t)
	simulateWith(t, serverTLS, clientTLS, test)
}

func simulateWith(t *testing.T, serverTLS, clientTLS *tls.Config, test func(r *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, backend: newBackend(), secure: simnet.Listen(), clear: simnet.Listen(), trust: clientTLS}
		r.options.Allow = prefixes("10.0.0.0/8")
		r.server = pushserver.New(r.backend, r.options)
		go r.server.ServeTLS(r.secure, serverTLS, nil)
		go r.server.ServeTCP(r.clear)
		synctest.Wait()
		defer func() {
			r.server.Shutdown(context.Background())
			if s := r.server.Stats(); len(r.sinks)+s.Sessions+s.Subscriptions+s.Handshakes+s.WaitingQueries > 0 {
				t.Errorf("left behind: %d subscriptions at the backend, %+v", len(r.sinks), s)
			}
		}()
		test(r)
	})
}

func (r *rig) configure(change func(*pushserver.Options)) {
	change(&r.options)
	r.server.Configure(r.options)
}

func (r *rig) open(listener *simnet.Listener, from string) *simnet.Conn {
	conn, err := listener.Connect(from)
	if err != nil {
		r.Fatal(err)
	}
	return conn
}

func (r *rig) dialFrom(from string) simnet.Peer {
	return simnet.Peer{TB: r, Conn: tls.Client(r.open(r.secure, from), r.trust)}
}

func (r *rig) dial() simnet.Peer      { return r.dialFrom("10.0.0.2") }
func (r *rig) dialClear() simnet.Peer { return simnet.Peer{TB: r, Conn: r.open(r.clear, "10.0.0.2")} }

func (r *rig) subscribed() simnet.Peer {
	r.Helper()
	p := r.dial()
	p.Send(subscribe)
	p.Expect(accepted)
	return p
}

func exchange(p simnet.Peer, query *dns.Msg) *dns.Msg {
	p.TB.Helper()
	data, err := query.Pack()
	if err != nil {
		p.TB.Fatal(err)
	}
	p.SendBytes(data)
	response := new(dns.Msg)
	if err := response.Unpack(p.Receive()); err != nil {
		p.TB.Fatal(err)
	}
	return response
}
