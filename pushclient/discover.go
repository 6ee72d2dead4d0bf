package pushclient

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/singleflight"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// ErrNoPushServer means that a zone does not offer DNS Push.
var ErrNoPushServer = errors.New("no DNS Push server")

// A Server is where a zone offers DNS Push.
type Server struct {
	// Name is what its certificate must be for.
	Name string
	// Addresses are host:port pairs, tried in order.
	Addresses []string

	tlsa []string
}

// key identifies a service instance (RFC 8490 §9.1).
func (s Server) key() string {
	_, port, _ := net.SplitHostPort(s.Addresses[0])
	return net.JoinHostPort(dnssd.Fold(s.Name), port)
}

func (s Server) equal(other Server) bool {
	return s.Name == other.Name && slices.Equal(s.Addresses, other.Addresses) && slices.Equal(s.tlsa, other.tlsa)
}

func (c *Client) configuredServer() Server {
	host, _, _ := net.SplitHostPort(c.options.Server)
	return Server{Name: host, Addresses: []string{c.options.Server}}
}

// Discover returns the servers for name in the order to try (RFC 8765 §6.1).
func (c *Client) Discover(ctx context.Context, name wire.Name) (servers []Server, err error) {
	err = c.untilClosed(ctx, func(ctx context.Context) error {
		if c.configured != nil {
			servers = []Server{c.configuredServer()}
			return nil
		}
		z, paused := c.locate(ctx, name, name.Fold())
		if z == nil {
			return paused.why
		}
		servers, _, err = z.findServers(ctx)
		return err
	})
	return servers, err
}

// findServers also returns when the first of the records that it used expires.
func (z *zone) findServers(ctx context.Context) (servers []Server, expires time.Time, err error) {
	owner, err := dnssd.Join(dnssd.PushPrefix, z.apex)
	if err != nil {
		return nil, expires, err
	}
	q := wire.Question{Name: owner, Type: dns.TypeSRV}
	r, err := z.client.lookup(ctx, q)
	if err != nil {
		return nil, expires, err
	}
	expires = r.expires
	err = fmt.Errorf("%w: %v has no SRV record", ErrNoPushServer, owner)
	for _, srv := range inOrder(matching(r.answers, q)) {
		target, _ := srv.Target()
		if target.IsRoot() { // RFC 2782: not offered
			continue
		}
		server, until, undescribed := z.client.describe(ctx, srv, r)
		if undescribed != nil {
			err = undescribed
			continue
		}
		if !r.isValidated() {
			z.warnOfTarget(target)
		}
		servers, expires = append(servers, server), earlier(expires, until)
	}
	if len(servers) == 0 {
		return nil, expires, err
	}
	return servers, expires, nil
}

// findZone returns the SOA record of the zone that name is in.
func (c *Client) findZone(ctx context.Context, name wire.Name) (wire.Record, error) {
	for ask := name; ; {
		r, err := c.lookup(ctx, wire.Question{Name: ask, Type: dns.TypeSOA})
		if err != nil {
			return wire.Record{}, err
		}
		for _, record := range slices.Concat(r.answers, r.authorities) {
			if record.Type == dns.TypeSOA && name.Within(record.Name) {
				return record, nil
			}
		}
		_, ask = ask.Cut()
		if _, parent := ask.Cut(); parent.IsRoot() {
			return wire.Record{}, fmt.Errorf("%w: no SOA record is above %v", ErrNoPushServer, name)
		}
	}
}

// primaryOf returns an SOA record's MNAME, or the root if it has none.
func primaryOf(soa wire.Record) wire.Name {
	// The name and four more bytes read as a question.
	q, err := wire.NewReader([]byte(soa.Data), 0).Question()
	if err != nil {
		return wire.Name{}
	}
	return q.Name
}

// describe finds the addresses and the TLSA records of an SRV record's target.
func (c *Client) describe(ctx context.Context, srv wire.Record, from *response) (server Server, expires time.Time, err error) {
	target, _ := srv.Target()
	port := strconv.Itoa(int(srv.Port()))
	server.Name = strings.TrimSuffix(target.String(), ".")
	server.Addresses, expires, err = c.addressesOf(ctx, target, port, from.additionals)
	if len(server.Addresses) == 0 {
		return server, expires, cmp.Or(err, fmt.Errorf("the DNS Push server %v has no address", target))
	}
	if !c.options.DANE || !from.isValidated() { // RFC 7673 §3.1
		return server, expires, nil
	}
	owner, err := target.Child("_"+port, "_tcp")
	if err != nil {
		return server, expires, err
	}
	r, err := c.lookup(ctx, wire.Question{Name: owner, Type: dns.TypeTLSA})
	if err != nil {
		return server, expires, err
	}
	for _, record := range r.answers {
		if r.isValidated() && record.Type == dns.TypeTLSA && usableTLSA(record.Data) {
			server.tlsa = append(server.tlsa, record.Data)
		}
	}
	return server, earlier(expires, r.expires), nil
}

// addressesOf asks only for what is not among the given records.
func (c *Client) addressesOf(ctx context.Context, host wire.Name, port string, given []wire.Record) (addresses []string, expires time.Time, err error) {
	for _, rrtype := range []uint16{dns.TypeA, dns.TypeAAAA} {
		q := wire.Question{Name: host, Type: rrtype}
		records := matching(given, q)
		if len(records) == 0 {
			var r *response
			r, err = c.lookup(ctx, q)
			if err == nil {
				records, expires = r.answers, earlier(expires, r.expires)
			}
		}
		for _, record := range records {
			if addr, ok := record.Addr(); ok {
				addresses = append(addresses, net.JoinHostPort(addr.String(), port))
			}
		}
	}
	return addresses, expires, err
}

// earlier takes the zero time for never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// inOrder sorts SRV records by priority, and within one at random by weight
// (RFC 2782).
func inOrder(records []wire.Record) []wire.Record {
	field := func(r wire.Record, i int) uint16 { return binary.BigEndian.Uint16([]byte(r.Data[2*i:])) }
	draw := map[wire.Record]float64{}
	for _, r := range records {
		const zeroWeight = 0.01 // "a very small chance"
		draw[r] = rand.ExpFloat64() / max(float64(field(r, 1)), zeroWeight)
	}
	slices.SortFunc(records, func(a, b wire.Record) int {
		return cmp.Or(cmp.Compare(field(a, 0), field(b, 0)), cmp.Compare(draw[a], draw[b]))
	})
	return records
}

// lookup is askResolvers behind a cache, with one query for all who want it.
func (c *Client) lookup(ctx context.Context, q wire.Question) (*response, error) {
	c.mu.Lock()
	cached := c.answers[q.Fold()]
	c.mu.Unlock()
	if cached != nil && time.Now().Before(cached.expires) {
		return cached, nil
	}
	return coalesce(ctx, &c.flights, "query "+q.Fold().String(), func() (*response, error) {
		r, err := c.askResolvers(c.ctx, q)
		if err != nil {
			return nil, err
		}
		now := time.Now()
		r.expires = now.Add(r.ttl())
		c.mu.Lock()
		defer c.mu.Unlock()
		c.answers[q.Fold()] = r
		if len(c.answers)%sweepEvery == 0 {
			maps.DeleteFunc(c.answers, func(_ wire.Question, r *response) bool { return now.After(r.expires) })
		}
		return r, nil
	})
}

// coalesce runs f once for all who call with the same key at the same time.
func coalesce[T any](ctx context.Context, flights *singleflight.Group, key string, f func() (*T, error)) (*T, error) {
	select {
	case result := <-flights.DoChan(key, func() (any, error) { return f() }):
		return result.Val.(*T), result.Err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}
