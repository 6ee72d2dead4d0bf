package pushclient

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	flagRecursionDesired = 1 << 8
	flagAuthenticated    = 1 << 5
	flagConnectionClose  = 1 << 13 // in the OPT record's TTL

	udpSize = 1232
	// queryTimeout outlasts the 6 s that a Discovery Proxy may take.
	queryTimeout = 8 * time.Second
	resendAfter  = 2 * time.Second
	keepIdle     = 15 * time.Second
)

// A response is the answer to an ordinary query.
type response struct {
	wire.Header
	answers, authorities, additionals []wire.Record
	closing                           bool
	expires                           time.Time
}

func (r *response) isValidated() bool { return r.Flags&flagAuthenticated != 0 }

// Query asks once, by ordinary DNS: the resolvers, or else the configured
// server over TLS. A client with a pin, a CA or DANE asks the DNS Push server
// of q's zone over TLS, unless [Options.PollUnverified] is set.
func (c *Client) Query(ctx context.Context, q wire.Question) ([]wire.Record, error) {
	var r *response
	err := c.untilClosed(ctx, func(ctx context.Context) (err error) {
		if !c.queriesOverTLS() {
			r, err = c.askResolvers(ctx, q)
			return err
		}
		z, paused := c.locate(ctx, q.Name, groupOf(q))
		if z == nil {
			return paused.why
		}
		r, err = z.query(ctx, q)
		return err
	})
	if err != nil {
		return nil, err
	}
	return matching(r.answers, q), nil
}

func (c *Client) queriesOverTLS() bool {
	return c.mustVerify() || c.configured != nil && len(c.options.Resolvers) == 0
}

func matching(records []wire.Record, q wire.Question) (found []wire.Record) {
	for _, r := range records {
		if q.Matches(r) {
			found = append(found, r)
		}
	}
	return found
}

func newQuery(q wire.Question) []byte {
	var id [2]byte
	_, _ = rand.Read(id[:])
	// The AD bit in a query asks whether the answer was validated (RFC 6840 §5.7).
	msg := wire.Header{ID: binary.BigEndian.Uint16(id[:]), Flags: flagRecursionDesired | flagAuthenticated, Questions: 1, Additionals: 1}.Append(nil)
	b := wire.NewBuilder(0, udpSize, wire.CompressNone)
	b.Question(q, dns.ClassINET)
	b.Record(wire.Record{Type: dns.TypeOPT}, udpSize)
	return append(msg, b.Bytes()...)
}

func (c *Client) overTLS(ctx context.Context, server Server, q wire.Question) (*response, error) {
	dial := func(ctx context.Context) (net.Conn, error) { return c.dialTLS(ctx, server) }
	return checked(c.overStream(ctx, "tls "+server.key(), newQuery(q), dial))
}

func (c *Client) askResolvers(ctx context.Context, q wire.Question) (*response, error) {
	resolvers, err := c.resolvers()
	for _, resolver := range resolvers {
		var r *response
		r, err = c.inTheClear(ctx, withPort(resolver, plainPort), q)
		if err == nil {
			return r, nil
		}
	}
	return nil, err
}

func (c *Client) inTheClear(ctx context.Context, address string, q wire.Question) (*response, error) {
	msg := newQuery(q)
	r, err := c.overUDP(ctx, address, msg)
	if err == nil && r.Flags&wire.FlagTruncated != 0 {
		r, err = c.overStream(ctx, address, msg, func(ctx context.Context) (net.Conn, error) { return c.options.Dial(ctx, "tcp", address) })
	}
	r, err = checked(r, err)
	if err != nil {
		return nil, fmt.Errorf("ask %s for %v: %w", address, q, err)
	}
	return r, nil
}

func checked(r *response, err error) (*response, error) {
	if err == nil && r.Rcode() != dns.RcodeSuccess && r.Rcode() != dns.RcodeNameError {
		return nil, &RefusedError{Rcode: r.Rcode()}
	}
	return r, err
}

func (c *Client) resolvers() ([]string, error) {
	if len(c.options.Resolvers) > 0 {
		return c.options.Resolvers, nil
	}
	system, err := dns.ClientConfigFromFile("/etc/resolv.conf")
	if err == nil && len(system.Servers) == 0 {
		err = errors.New("/etc/resolv.conf names no server")
	}
	if err != nil {
		return nil, fmt.Errorf("find a resolver: %w", err)
	}
	return system.Servers, nil
}

func (c *Client) overUDP(ctx context.Context, resolver string, msg []byte) (*response, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	conn, err := c.options.Dial(ctx, "udp", resolver)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	buf := make([]byte, udpSize)
	for ctx.Err() == nil {
		_ = conn.SetDeadline(time.Now().Add(resendAfter))
		_, err = conn.Write(msg)
		for err == nil {
			var n int
			n, err = conn.Read(buf)
			if r, ok := parseResponse(buf[:n], msg); ok {
				return r, nil
			}
		}
		if timeout, ok := errors.AsType[net.Error](err); ctx.Err() == nil && (!ok || !timeout.Timeout()) {
			return nil, err
		}
	}
	return nil, fmt.Errorf("no answer: %w", ctx.Err())
}

type idleConn struct {
	net.Conn
	timer *time.Timer
}

// overStream uses the connection that the last query left open, if any.
func (c *Client) overStream(ctx context.Context, key string, msg []byte, dial func(context.Context) (net.Conn, error)) (*response, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	conn := c.takeIdle(key, nil)
	for reused := conn != nil; ; reused = false {
		var err error
		if !reused {
			conn, err = dial(ctx)
			if err != nil {
				return nil, err
			}
		}
		r, err := roundTrip(ctx, conn, msg)
		if err != nil || r.closing && c.options.ConnectionClose || !c.putIdle(key, conn) {
			_ = conn.Close()
		}
		if err == nil || !reused {
			return r, err
		}
	}
}

func roundTrip(ctx context.Context, conn net.Conn, msg []byte) (*response, error) {
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if _, err := conn.Write(dso.AppendFrame(nil, msg)); err != nil {
		return nil, err
	}
	frame, err := dso.ReadFrame(conn)
	if err != nil {
		return nil, err
	}
	r, ok := parseResponse(frame, msg)
	if !ok {
		return nil, errors.New("the response does not match the query")
	}
	return r, nil
}

// takeIdle removes and returns the idle connection, if only is nil or is it.
func (c *Client) takeIdle(key string, only net.Conn) net.Conn {
	c.mu.Lock()
	defer c.mu.Unlock()
	idle := c.idle[key]
	if idle == nil || only != nil && only != idle.Conn {
		return nil
	}
	idle.timer.Stop()
	delete(c.idle, key)
	return idle.Conn
}

func (c *Client) putIdle(key string, conn net.Conn) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.idle[key] != nil || c.ctx.Err() != nil {
		return false
	}
	c.idle[key] = &idleConn{conn, time.AfterFunc(keepIdle, func() {
		if c.takeIdle(key, conn) != nil {
			_ = conn.Close()
		}
	})}
	return true
}

// parseResponse fails unless msg answers query.
func parseResponse(msg, query []byte) (*response, bool) {
	header, err := wire.ReadHeader(msg)
	if err != nil || header.ID != binary.BigEndian.Uint16(query) || header.Flags&wire.FlagResponse == 0 {
		return nil, false
	}
	r, reader := &response{Header: header}, wire.NewReader(msg, wire.HeaderLen)
	asked, _ := wire.NewReader(query, wire.HeaderLen).Question()
	if header.Questions == 0 { // only an error may leave it out
		if header.Rcode() == dns.RcodeSuccess {
			return nil, false
		}
	} else if echoed, err := reader.Question(); err != nil || echoed.Fold() != asked.Fold() {
		return nil, false
	}
	counts := [...]uint16{header.Answers, header.Authorities, header.Additionals}
	for i, section := range [...]*[]wire.Record{&r.answers, &r.authorities, &r.additionals} {
		for range counts[i] {
			switch record, err := reader.Record(); {
			case errors.Is(err, wire.ErrMalformed):
				return r, header.Flags&wire.FlagTruncated != 0 || header.Questions == 0
			case record.Type == dns.TypeOPT:
				r.closing = record.TTL&flagConnectionClose != 0
			case err == nil && record.Class == dns.ClassINET:
				*section = append(*section, record.Record)
			}
		}
	}
	return r, true
}

// ttl returns how long the response holds, positive or negative (RFC 2308 §5).
func (r *response) ttl() time.Duration {
	const unstated = 10
	records := r.answers
	if len(records) == 0 {
		records = r.authorities
	}
	if len(records) == 0 {
		return unstated * time.Second
	}
	ttl := records[0].TTL
	for _, record := range records {
		ttl = min(ttl, record.TTL)
	}
	return time.Duration(ttl) * time.Second
}
