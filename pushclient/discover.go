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

func (c *Client) configuredServer() Server {
	host, _, _ := net.SplitHostPort(c.options.Server)
	return Server{Name: host, Addresses: []string{c.options.Server}}
}

// Discover returns the servers for name in the order to try (RFC 8765 §6.1).
func (c *Client) Discover(ctx context.Context, name wire.Name) ([]Server, error) {
	if c.options.Server != "" {
		return []Server{c.configuredServer()}, nil
	}
	zone, err := c.findZone(ctx, name)
	if err != nil {
		return nil, err
	}
	owner, err := dnssd.Join(dnssd.PushPrefix, zone)
	if err != nil {
		return nil, err
	}
	q := wire.Question{Name: owner, Type: dns.TypeSRV}
	r, err := c.lookup(ctx, q)
	if err != nil {
		return nil, err
	}
	var servers []Server
	err = fmt.Errorf("%w: %v has no SRV record", ErrNoPushServer, owner)
	for _, srv := range inOrder(matching(r.answers, q)) {
		if target, _ := srv.Target(); target.IsRoot() { // RFC 2782: not offered
			continue
		}
		var server Server
		if server, err = c.describe(ctx, srv, r); err == nil {
			servers = append(servers, server)
		}
	}
	if len(servers) == 0 {
		return nil, err
	}
	return servers, nil
}

func (c *Client) findZone(ctx context.Context, name wire.Name) (wire.Name, error) {
	for ask := name; ; {
		r, err := c.lookup(ctx, wire.Question{Name: ask, Type: dns.TypeSOA})
		if err != nil {
			return wire.Name{}, err
		}
		for _, record := range slices.Concat(r.answers, r.authorities) {
			if record.Type == dns.TypeSOA && name.Within(record.Name) {
				return record.Name, nil
			}
		}
		_, ask = ask.Cut()
		if _, parent := ask.Cut(); parent.IsRoot() {
			return wire.Name{}, fmt.Errorf("%w: no SOA record is above %v", ErrNoPushServer, name)
		}
	}
}

// describe finds the addresses and the TLSA records of an SRV record's target.
func (c *Client) describe(ctx context.Context, srv wire.Record, from *response) (Server, error) {
	target, _ := srv.Target()
	port := strconv.Itoa(int(srv.Port()))
	server := Server{Name: strings.TrimSuffix(target.String(), ".")}
	var err error
	for _, rrtype := range []uint16{dns.TypeA, dns.TypeAAAA} {
		q := wire.Question{Name: target, Type: rrtype}
		records := matching(from.additionals, q)
		if len(records) == 0 {
			var r *response
			if r, err = c.lookup(ctx, q); err == nil {
				records = r.answers
			}
		}
		for _, record := range records {
			if addr, ok := record.Addr(); ok {
				server.Addresses = append(server.Addresses, net.JoinHostPort(addr.String(), port))
			}
		}
	}
	if len(server.Addresses) == 0 {
		return server, cmp.Or(err, fmt.Errorf("the DNS Push server %v has no address", target))
	}
	if c.options.DANE && from.Flags&flagAuthenticated != 0 { // RFC 7673 §3.1
		if server.tlsa, err = c.validatedTLSA(ctx, target, port); err != nil {
			return server, err
		}
	}
	return server, nil
}

func (c *Client) validatedTLSA(ctx context.Context, target wire.Name, port string) (usable []string, err error) {
	owner, err := target.Child("_"+port, "_tcp")
	if err != nil {
		return nil, err
	}
	r, err := c.lookup(ctx, wire.Question{Name: owner, Type: dns.TypeTLSA})
	if err != nil || r.Flags&flagAuthenticated == 0 {
		return nil, err
	}
	for _, record := range r.answers {
		if record.Type == dns.TypeTLSA && usableTLSA(record.Data) {
			usable = append(usable, record.Data)
		}
	}
	return usable, nil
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

// lookup is exchange behind a cache, with one query for all who want it.
func (c *Client) lookup(ctx context.Context, q wire.Question) (*response, error) {
	c.mu.Lock()
	cached := c.answers[q.Fold()]
	c.mu.Unlock()
	if cached != nil && time.Now().Before(cached.expires) {
		return cached, nil
	}
	return share(ctx, &c.flights, "query "+q.Fold().String(), func() (*response, error) {
		r, err := c.exchange(c.ctx, q)
		if err != nil {
			return nil, err
		}
		now := time.Now()
		r.expires = now.Add(r.ttl())
		c.mu.Lock()
		defer c.mu.Unlock()
		const sweepEvery = 256
		if c.answers[q.Fold()] = r; len(c.answers)%sweepEvery == 0 {
			maps.DeleteFunc(c.answers, func(_ wire.Question, r *response) bool { return now.After(r.expires) })
		}
		return r, nil
	})
}

// share runs f once for all who call with the same key at the same time.
func share[T any](ctx context.Context, flights *singleflight.Group, key string, f func() (*T, error)) (*T, error) {
	select {
	case result := <-flights.DoChan(key, func() (any, error) { return f() }):
		return result.Val.(*T), result.Err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}
