package pushclient

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sdproxy/sdproxy/wire"
)

// A zone finds and reaches the servers of one DNS zone, for all who ask about
// it. Subscriptions only follow the operations, and wait out the pauses, that it gives.
type zone struct {
	client  *Client
	apex    wire.Name
	primary wire.Name // the SOA record's MNAME
	members atomic.Int64
	poller  poller
	turns   turns

	mu       sync.Mutex
	servers  []Server  // in the order to try; replaced, never changed
	expires  time.Time // of the records that servers came from
	discover backoff
	warned   map[wire.Name]bool // SRV targets
}

func newZone(c *Client, soa wire.Record) *zone {
	z := &zone{client: c, apex: soa.Name, primary: primaryOf(soa), warned: map[wire.Name]bool{}}
	z.poller = poller{zone: z, turn: make(chan struct{}, 1), slots: make(chan struct{}, maxPolls)}
	return z
}

// subscribe returns an accepted operation, or why no server gives one.
func (z *zone) subscribe(ctx context.Context, sub *Subscription) (op *operation, paused pause) {
	err := z.withServers(ctx, func(server Server, p *pool) bool {
		if disowned, _ := sub.notAuth.Get(p); disowned.applies() {
			paused = paused.or(disowned)
			return false
		}
		var failed failure
		op, failed = p.subscribe(ctx, server, sub)
		if op != nil {
			return true
		}
		if failed.extent == thisName {
			sub.notAuth.Set(p, failed.pause)
		}
		paused = paused.or(failed.pause)
		return false
	})
	if op != nil {
		return op, pause{}
	}
	if paused.why == nil {
		z.mu.Lock()
		defer z.mu.Unlock()
		return nil, pause{err, z.nextDiscoveryLocked()}
	}
	return nil, paused
}

// withServers calls try with each server until it succeeds. The error says why
// there was none to try.
//
// The servers that are known come first, because the resolver may itself be
// waiting for the one that died.
func (z *zone) withServers(ctx context.Context, try func(Server, *pool) bool) error {
	var tried []Server
	tryAll := func(servers []Server) bool {
		for _, server := range servers {
			if slices.ContainsFunc(tried, server.equal) {
				continue
			}
			tried = append(tried, server)
			if try(server, z.client.poolOf(server)) {
				z.mu.Lock()
				z.discover.failures = 0
				z.mu.Unlock()
				return true
			}
		}
		return false
	}
	if tryAll(z.known()) {
		return nil
	}
	err := z.refresh(ctx)
	tryAll(z.known())
	if len(tried) > 0 {
		return nil
	}
	if err == nil {
		return errTLSAExpired
	}
	return err
}

var errTLSAExpired = errors.New("the server's TLSA record has expired")

// known returns the servers as last discovered. A TLSA record is good only for
// its TTL.
func (z *zone) known() []Server {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.dependsOnTLSALocked() && !time.Now().Before(z.expires) {
		return nil
	}
	return z.servers
}

func (z *zone) dependsOnTLSALocked() bool {
	return slices.ContainsFunc(z.servers, func(server Server) bool { return len(server.tlsa) > 0 })
}

func (z *zone) nextDiscoveryLocked() time.Time {
	if z.discover.why == nil && z.dependsOnTLSALocked() {
		return z.expires
	}
	return later(z.expires, z.discover.until)
}

// refresh discovers the servers if that is due, and returns the last outcome.
func (z *zone) refresh(ctx context.Context) error {
	outcome := func() (isDue bool, err error) {
		z.mu.Lock()
		defer z.mu.Unlock()
		return z != z.client.configured && !time.Now().Before(z.nextDiscoveryLocked()), z.discover.why
	}
	if isDue, err := outcome(); !isDue {
		return err
	}
	_, err := coalesce(ctx, &z.client.flights, "discover "+z.apex.String(), func() (*zone, error) {
		if isDue, err := outcome(); !isDue {
			return nil, err
		}
		servers, expires, err := z.findServers(z.client.ctx)
		z.mu.Lock()
		defer z.mu.Unlock()
		switch {
		case err == nil:
			z.servers, z.expires = servers, later(expires, time.Now().Add(minAnswerLife))
			z.discover.fail(nil, rediscovering)
		case errors.Is(err, ErrNoPushServer):
			z.discover.fail(err, awaitingPush)
		default:
			z.discover.fail(err, reasking)
		}
		return nil, err
	})
	return err
}

// demote makes a server whose session has just ended the last to try.
func (z *zone) demote(p *pool) {
	z.mu.Lock()
	defer z.mu.Unlock()
	i := slices.IndexFunc(z.servers, func(server Server) bool { return server.key() == p.key })
	if i >= 0 && i < len(z.servers)-1 {
		z.servers = slices.Concat(z.servers[:i], z.servers[i+1:], z.servers[i:i+1])
	}
}

// ask runs f against each server until it succeeds.
func (z *zone) ask(ctx context.Context, f func(Server, *pool) error) error {
	var failed pause
	err := z.withServers(ctx, func(server Server, p *pool) bool {
		err := f(server, p)
		if err == nil {
			failed = pause{}
			return true
		}
		failed = failed.or(pause{why: err})
		return false
	})
	if err != nil {
		return err
	}
	return failed.why
}

// onSession runs f on a session with each server until it succeeds.
func (z *zone) onSession(ctx context.Context, f func(*session) error) error {
	return z.ask(ctx, func(server Server, p *pool) error {
		return p.withSession(ctx, server, f)
	})
}

// query asks the zone's DNS Push servers an ordinary question over verified TLS.
func (z *zone) query(ctx context.Context, q wire.Question) (r *response, err error) {
	err = z.ask(ctx, func(server Server, p *pool) (err error) {
		err = p.sentAway()
		if err == nil {
			r, err = z.client.overTLS(ctx, server, q)
		}
		return err
	})
	if errors.Is(err, ErrNoPushServer) {
		return nil, unverifiable(err)
	}
	return r, err
}
