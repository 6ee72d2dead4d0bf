package pushclient

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

const (
	maxPolls = 64 // at once, for a zone
	// Up to fewPolled subscriptions in a zone poll through the resolver.
	fewPolled = 3
	// failedPolls in a row show that the route is at fault, and not a name.
	failedPolls  = 3
	probeTimeout = time.Second
	plainPort    = "53"
)

// A routeState says what is known of the way that polls take.
type routeState int

const (
	// untried lets one poll through at a time, so that an outage costs one query.
	untried routeState = iota
	working
)

// A poller is the fallback of RFC 8765 §6.8 for the subscriptions of a zone.
type poller struct {
	zone  *zone
	turn  chan struct{} // of the one poll while untried
	slots chan struct{}

	mu       sync.Mutex
	state    routeState
	failures int
	retry    backoff
	direct   string // where the zone's server takes plain DNS, if it does
	probed   time.Time
}

func acquire(ctx context.Context, slots chan struct{}) (release func(), err error) {
	select {
	case slots <- struct{}{}:
		return sync.OnceFunc(func() { <-slots }), nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// poll returns the answer to q, or why there is none and when to ask again.
func (p *poller) poll(ctx context.Context, q wire.Question) (*response, pause) {
	releaseSlot, err := acquire(ctx, p.slots)
	if err != nil {
		return nil, pauseFor(err, 0)
	}
	defer releaseSlot()
	releaseTurn, err := acquire(ctx, p.turn)
	if err != nil {
		return nil, pauseFor(err, 0)
	}
	defer releaseTurn()
	p.mu.Lock()
	state, paused := p.state, p.retry.pause
	p.mu.Unlock()
	if paused.applies() {
		return nil, paused
	}
	if state == working {
		releaseTurn()
	}
	r, err := p.exchange(ctx, q)
	if ctx.Err() != nil {
		return nil, pauseFor(context.Cause(ctx), 0)
	}
	return r, p.note(err)
}

func (p *poller) note(err error) pause {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil {
		p.state, p.failures, p.retry = working, 0, backoff{}
		return pause{}
	}
	p.failures++
	if p.failures < failedPolls {
		return pauseFor(err, reconnecting.most)
	}
	if !p.retry.applies() {
		p.retry.fail(err, reasking)
	}
	if p.direct != "" {
		p.probed = time.Time{}
	}
	p.state = untried
	return p.retry.pause
}

func (p *poller) exchange(ctx context.Context, q wire.Question) (*response, error) {
	z, c := p.zone, p.zone.client
	if c.queriesOverTLS() {
		return z.query(ctx, q)
	}
	if z.members.Load() > fewPolled {
		if address := p.directAddress(ctx); address != "" {
			return c.inTheClear(ctx, address, q)
		}
	}
	if err := c.awaitPollBudget(ctx); err != nil {
		return nil, err
	}
	return c.askResolvers(ctx, q)
}

func (c *Client) awaitPollBudget(ctx context.Context) error {
	release, err := acquire(ctx, c.pollTurn)
	if err != nil {
		return err
	}
	defer release()
	return c.pollBudget.Wait(ctx)
}

func (p *poller) directAddress(ctx context.Context) string {
	known := func() (address string, isCurrent bool) {
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.direct, !p.probed.IsZero() && (p.direct != "" || time.Since(p.probed) < rediscovering.most)
	}
	if address, isCurrent := known(); isCurrent {
		return address
	}
	// Only ctx can fail this, and then it fails the poll too.
	_, _ = coalesce(ctx, &p.zone.client.flights, "probe "+p.zone.apex.String(), func() (*poller, error) {
		if _, isCurrent := known(); !isCurrent {
			address := p.probe(p.zone.client.ctx)
			p.mu.Lock()
			defer p.mu.Unlock()
			p.direct, p.probed = address, time.Now()
		}
		return nil, nil
	})
	address, _ := known()
	return address
}

// probe returns an address, other than a resolver's, at which the zone's DNS
// Push server or else its primary server answers plain DNS.
func (p *poller) probe(ctx context.Context) string {
	z, c := p.zone, p.zone.client
	if z.apex.IsRoot() {
		return ""
	}
	var addresses []string
	for _, server := range z.known() {
		addresses = append(addresses, server.Addresses...)
	}
	if len(addresses) == 0 && !z.primary.IsRoot() {
		addresses, _, _ = c.addressesOf(ctx, z.primary, plainPort, nil)
	}
	resolvers, _ := c.resolvers()
	soa := wire.Question{Name: z.apex, Type: dns.TypeSOA}
	for _, address := range addresses {
		host, _, _ := net.SplitHostPort(address)
		address = net.JoinHostPort(host, plainPort)
		if slices.ContainsFunc(resolvers, func(resolver string) bool { return withPort(resolver, plainPort) == address }) {
			continue
		}
		probing, cancel := context.WithTimeout(ctx, probeTimeout)
		r, err := c.inTheClear(probing, address, soa)
		cancel()
		if err == nil && len(matching(r.answers, soa)) > 0 {
			return address
		}
	}
	return ""
}

// mayPoll reports whether a subscription that failed for why may fall back.
func (c *Client) mayPoll(why error) bool {
	return !c.options.NoPolling && !isUntrusted(why) && !errors.Is(why, ErrClosed)
}
