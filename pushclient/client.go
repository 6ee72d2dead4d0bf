// Package pushclient follows DNS records live with DNS Push (RFC 8765).
//
// [Client.Browse] follows whole services, such as a network's printers, and
// [Client.Subscribe] the records that answer one question.
//
// A [Client] finds a zone's servers, shares a connection to each among all
// subscriptions, opens more as they fill, reconnects, and polls when Push is not
// to be had. A subscriber sees only real differences through all of that.
//
// A [Subscription] finds its zone and waits for its turn there. The pool of sessions
// with one of the zone's servers puts it on an operation, which is one SUBSCRIBE.
// The session's reader applies each PUSH to the subscription's records, and wakes
// it to call its handler.
//
// A client that is given a pin, a CA or DANE takes answers only over verified
// TLS, unless [Options.PollUnverified] is set. No client falls back to polling
// from a server that fails verification.
package pushclient

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/system/certs"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// Options configures a [Client]. The zero value discovers servers through the
// system's resolvers and verifies them against the system's roots.
type Options struct {
	// Server, as host or host:port, is used for everything in place of
	// discovery.
	Server string
	// Resolvers, as host or host:port, are asked for discovery and polling.
	Resolvers []string

	// TLS is the base of each connection's configuration.
	TLS *tls.Config
	// Pins, if any, are the only keys that a server may have. See [Pin].
	Pins []string
	// DANE accepts a server by its TLSA record (RFC 8765 §7.2), if the
	// resolver says that it validated that and the SRV record. The path to the
	// resolver must be one that you trust. A server with no such record is
	// refused, unless Server is set or TLS says how to verify it.
	DANE bool

	// Keepalive is how long a connection may be silent before it is checked.
	// The default is 15 s and the least is 10 s.
	Keepalive time.Duration
	// Grace is how long records outlive the loss of every server. The default
	// is each record's TTL (RFC 8765 §6.3.1).
	Grace time.Duration
	// NoPolling turns the fallback of RFC 8765 §6.8 off.
	NoPolling bool
	// PollUnverified lets a client with Pins, TLS.RootCAs or DANE poll and
	// query the resolvers in the clear, where anyone on the path can forge the
	// answers. A server that fails verification is an error even so.
	PollUnverified bool
	// ConnectionClose honours the flag of draft-bellis-dnsop-connection-close.
	ConnectionClose bool
	// Hops, for a proxy that relays, is the number of relays including itself.
	Hops uint8
	// Purpose tells a proxy what the subscriptions are for.
	Purpose lookup.Purpose

	// Warn, if set, is told once of each risk that the client runs, such as an
	// [*UnvalidatedTargetError]. It must not block.
	Warn func(error)

	// Dial replaces [net.Dialer.DialContext].
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

// ErrClosed is returned after [Client.Close].
var ErrClosed = errors.New("push client closed")

// ErrTurnedAway means that a server reset a connection before it was set up, as
// one does that does not allow the client.
var ErrTurnedAway = errors.New("the server turned this client away")

// A RefusedError is a server's "no".
type RefusedError struct {
	Rcode int
	// RetryDelay is how long the server wants to be left alone.
	RetryDelay time.Duration
}

func (e *RefusedError) Error() string {
	if e.Rcode == dns.RcodeSuccess {
		return fmt.Sprintf("the server is restarting, and back in %v", e.RetryDelay)
	}
	return "the server answered " + cmp.Or(dns.RcodeToString[e.Rcode], fmt.Sprint("RCODE ", e.Rcode))
}

const (
	pushPort = "853"
	// answerTimeout is for connecting and for every response.
	answerTimeout = 5 * time.Second
	// sweepEvery is how many items a cache gains between sweeps.
	sweepEvery = 256
)

// A Client holds the connections of many subscriptions. It is safe for
// concurrent use.
type Client struct {
	options Options
	pins    []certs.Pin
	ctx     context.Context
	cancel  context.CancelCauseFunc
	work    sync.WaitGroup
	flights singleflight.Group

	configured  *zone         // of every name, if Options.Server is set
	unplaced    *zone         // polls names whose zone is not known
	pollTurn    chan struct{} // of the one poll that draws on pollBudget ahead of time
	pollBudget  *rate.Limiter
	doubtBudget *rate.Limiter

	mu         sync.Mutex
	placements map[wire.Name]placement // by group; see groupOf
	zones      map[wire.Name]*zone
	pools      map[string]*pool
	answers    map[wire.Question]*response // of discovery, for their TTL
	idle       map[string]*idleConn
}

// New returns a client that has no connections yet.
func New(options Options) (*Client, error) {
	c := &Client{
		placements: map[wire.Name]placement{}, zones: map[wire.Name]*zone{}, pools: map[string]*pool{},
		answers: map[wire.Question]*response{}, idle: map[string]*idleConn{},
		pollTurn: make(chan struct{}, 1), pollBudget: newPollBudget(), doubtBudget: newDoubtBudget(),
	}
	for _, text := range options.Pins {
		pin, ok := certs.ParsePin(text)
		if !ok {
			return nil, fmt.Errorf("pin %q is not %s and a SHA-256 hash in base64; the server logs its pin when it starts", text, certs.PinPrefix)
		}
		c.pins = append(c.pins, pin)
	}
	if options.Server != "" {
		options.Server = withPort(options.Server, pushPort)
	}
	if options.Dial == nil {
		options.Dial = new(net.Dialer).DialContext
	}
	options.Keepalive = max(cmp.Or(options.Keepalive, dso.DefaultTimeout), dso.MinKeepalive)
	c.options = options
	c.unplaced = newZone(c, wire.Record{})
	if options.Server != "" {
		c.configured = newZone(c, wire.Record{})
		c.configured.servers = []Server{c.configuredServer()}
	}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	return c, nil
}

func withPort(address, port string) string {
	if _, err := netip.ParseAddr(address); err != nil {
		if _, _, err := net.SplitHostPort(address); err == nil {
			return address
		}
	}
	return net.JoinHostPort(strings.Trim(address, "[]"), port)
}

// Close ends all subscriptions and connections, and waits for that. It must
// not be called from a subscription's handler.
func (c *Client) Close() {
	c.mu.Lock()
	c.cancel(ErrClosed)
	for _, idle := range c.idle {
		idle.timer.Stop()
		_ = idle.Close()
	}
	clear(c.idle)
	c.mu.Unlock()
	c.work.Wait()
}

// untilClosed runs f with a context that Close ends too.
func (c *Client) untilClosed(ctx context.Context, f func(context.Context) error) error {
	if c.ctx.Err() != nil {
		return ErrClosed
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.ctx, cancel)()
	err := f(ctx)
	if err != nil && c.ctx.Err() != nil {
		return ErrClosed
	}
	return err
}

// spawn runs f unless the client is closed.
func (c *Client) spawn(f func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() == nil {
		c.work.Go(f)
	}
	return c.ctx.Err() == nil
}

func (c *Client) withHops(primary dso.TLV) []dso.TLV {
	if c.options.Hops == 0 {
		return []dso.TLV{primary}
	}
	return []dso.TLV{primary, {Type: dso.TypeHops, Data: []byte{c.options.Hops}}}
}

func (c *Client) subscribeTLVs(q wire.Question) []dso.TLV {
	tlvs := c.withHops(dso.Subscribe(q))
	if c.options.Purpose == lookup.Use {
		return tlvs
	}
	return append(tlvs, dso.TLV{Type: dso.TypePurpose, Data: []byte{byte(c.options.Purpose)}})
}
