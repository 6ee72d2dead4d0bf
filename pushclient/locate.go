package pushclient

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// A placement says which zone a group of names is in. It is never changed.
type placement struct {
	zone    *zone // nil if it is not known
	expires time.Time
	retry   backoff
}

var reverse6 = wire.MustName("ip6.arpa")

// groupOf returns the name below which q's is taken to be in one zone with its
// neighbours, so that one SOA query (RFC 8765 §6.1) serves them all: the
// services of a domain, the hosts of a domain, or the addresses of a subnet.
func groupOf(q wire.Question) wire.Name {
	name := q.Name.Fold()
	if q.Type == dns.TypeSOA || q.Type == dns.TypeNS || name.IsRoot() {
		return name
	}
	const subnetLabels = 16 + 2
	for rest := name; !rest.IsRoot(); {
		label, parent := rest.Cut()
		if strings.EqualFold(label, "_tcp") || strings.EqualFold(label, "_udp") {
			return rest
		}
		if rest.Within(reverse6) && len(slices.Collect(rest.Labels())) == subnetLabels {
			return rest
		}
		rest = parent
	}
	_, parent := name.Cut()
	return parent
}

// locate returns the zone of name, which is within group.
func (c *Client) locate(ctx context.Context, name, group wire.Name) (*zone, pause) {
	if c.configured != nil {
		return c.configured, pause{}
	}
	for {
		if p := c.placementOf(name, group); p.isCurrent() && p.zone != nil {
			return p.zone, pause{}
		} else if p.isCurrent() {
			return nil, p.retry.pause
		}
		_, err := coalesce(ctx, &c.flights, "locate "+group.String(), func() (*placement, error) {
			c.place(name, group)
			return nil, nil
		})
		if err != nil {
			return nil, pauseFor(err, 0)
		}
	}
}

func (p placement) isCurrent() bool { return time.Now().Before(p.expires) }

// placementOf returns the nearest placement from name up to group.
func (c *Client) placementOf(name, group wire.Name) placement {
	c.mu.Lock()
	defer c.mu.Unlock()
	for name = name.Fold(); name != group && !name.IsRoot(); _, name = name.Cut() {
		if p := c.placements[name]; p.isCurrent() && p.zone != nil {
			return p
		}
	}
	return c.placements[group]
}

// place asks the resolver. If that fails, the zone stays what it was.
func (c *Client) place(name, group wire.Name) {
	p := c.placementOf(name, group)
	if p.isCurrent() {
		return
	}
	soa, err := c.findZone(c.ctx, name)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sweepLocked()
	if err != nil {
		p.retry.fail(err, reasking)
		p.expires = p.retry.until
		c.placements[group] = p
		return
	}
	apex := soa.Name.Fold()
	if c.zones[apex] == nil {
		c.zones[apex] = newZone(c, soa)
	}
	if !group.Within(apex) {
		group = apex // a zone of its own, which says nothing of its neighbours
	}
	life := max(time.Duration(soa.TTL)*time.Second, minCutLife)
	if c.zones[apex].apex.IsRoot() {
		life = reasking.most // the resolver has yet to learn of the domain
	}
	c.placements[group] = placement{zone: c.zones[apex], expires: time.Now().Add(life)}
}

// sweepLocked now and then forgets zones that nobody asks about.
func (c *Client) sweepLocked() {
	if len(c.placements)%sweepEvery != sweepEvery-1 {
		return
	}
	maps.DeleteFunc(c.placements, func(_ wire.Name, p placement) bool { return !p.isCurrent() })
	placed := map[*zone]bool{}
	for _, p := range c.placements {
		placed[p.zone] = true
	}
	maps.DeleteFunc(c.zones, func(_ wire.Name, z *zone) bool { return !placed[z] && z.members.Load() == 0 })
}

// doubts reports whether to ask for the zone of a name alone, because a server
// of its neighbours' zone has disowned it.
func (c *Client) doubts(why error) bool {
	refused, ok := errors.AsType[*RefusedError](why)
	return ok && refused.Rcode == dns.RcodeNotAuth && c.configured == nil && c.doubtBudget.Allow()
}
