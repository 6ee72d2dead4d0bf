package bridge

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

var errUnreachable = errors.New("the upstream proxy does not answer")

// recheck is how often a waiting query looks at the views behind its own, which
// do not wake it.
const recheck = 50 * time.Millisecond

// Resolve answers an ordinary query, asking the link if need be.
func (b *Bridge) Resolve(ctx context.Context, q wire.Question, client lookup.Client) (*lookup.Answer, error) {
	asked := q
	if q.Type == dns.TypeNSEC { // RFC 8766 §5.5.3
		asked.Type = dns.TypeANY
	}
	rep, err := b.await(ctx, asked, client)
	if err != nil {
		return nil, err
	}
	answer, err := rep.encode(q)

	b.mu.Lock()
	defer b.publishAndUnlock()
	if err != nil || rep.layout != b.layout || !b.prepare(rep, q, answer) {
		rep.prepared.release()
	}
	return answer, err
}

// prepare reports whether rep's answer has been kept for the next query.
func (b *Bridge) prepare(rep *reply, q wire.Question, answer *lookup.Answer) bool {
	rep.prepared.answer = *answer
	if rep.client.DNSSEC && rep.layout.Signer != nil {
		rep.prepared.tied().renewAt = b.prepared.now.Load() + signedTicks
	}
	if !b.keep(rep.prepared, q, rep.client) {
		return false
	}
	if rep.spent != nil {
		b.retire(rep.spent)
	}
	return true
}

// An attempt is the progress of one query across its tries.
type attempt struct {
	counted bool // as demand
	// gathered is when the answers to the fresh query that it caused are in.
	began, gathered time.Time
}

// readyAt returns when the query can be answered from p if nothing changes.
func (a *attempt) readyAt(p *poll, wait time.Duration) time.Time {
	at, v := p.readyAt(wait), p.view
	if a.gathered.IsZero() || !v.mayLack() {
		return at
	}
	deadline, gathered := a.began.Add(wait), a.gathered
	if p.isList { // a newcomer's other records may have to be asked for
		gathered = later(gathered, v.gatheredAt(a.began, deadline))
	}
	return later(at, earlier(gathered, deadline))
}

func (b *Bridge) await(ctx context.Context, q wire.Question, client lookup.Client) (*reply, error) {
	a := &attempt{began: time.Now()}
	for {
		b.mu.Lock()
		rep, wait, woken, err := b.try(q, client, a)
		b.publishAndUnlock()
		if rep != nil || err != nil {
			return rep, err
		}
		timer := time.NewTimer(wait)
		select {
		case <-ctx.Done():
			timer.Stop()
			return nil, ctx.Err()
		case <-woken:
			timer.Stop()
		case <-timer.C:
		}
	}
}

// try returns a reply, or how long to wait for one unless woken.
func (b *Bridge) try(q wire.Question, client lookup.Client, a *attempt) (rep *reply, wait time.Duration, woken <-chan struct{}, err error) {
	l := b.layout
	r, err := l.route(q, client)
	if err != nil {
		return nil, 0, nil, err
	}
	s := r.scope(q, client, false)
	if s == nil || r.unlikely {
		return l.replyAtOnce(r, s, q, client), 0, nil, nil
	}
	p, err := b.pollFor(r, s, q, client)
	if err != nil {
		return nil, 0, nil, err
	}
	if !a.counted {
		a.counted, a.gathered = true, p.view.demand(l.partyOf(client))
		p.view.noteResolve(l.partyOf(client))
	}
	wait = time.Until(a.readyAt(p, l.QueryWait))
	switch {
	case wait > 0 && p.isList && p.view.visible > 0:
		return nil, min(wait, recheck), p.nextWake(), nil
	case wait > 0:
		return nil, wait, p.nextWake(), nil
	case p.view.visible == 0 && p.view.unreachable():
		return nil, 0, nil, errUnreachable
	}
	b.noteAnswered(p)
	rep = l.newReply(r, client)
	rep.answerFrom(p, q)
	rep.describe()
	return rep, 0, nil, nil
}

// replyAtOnce answers with fixed records or, if s is not nil, from its cache.
func (l *layout) replyAtOnce(r route, s *scope, q wire.Question, client lookup.Client) *reply {
	rep := l.newReply(r, client)
	if s != nil {
		rep.prepared.tied().brief = true
		if s.restricted { // a service that is its own host vouches for itself
			rep.peek(wire.Question{Name: q.Name, Type: dns.TypeSRV})
		}
		rep.answers = rep.peek(q)
	}
	rep.describe()
	return rep
}

// unreachable reports whether all of v's sources are proxies that do not answer.
func (v *view) unreachable() bool {
	if v.scope.merge != nil {
		return len(v.held()) > 0 && !slices.ContainsFunc(v.held(), func(member *view) bool { return !member.unreachable() })
	}
	if v.outlet != nil && v.outlet.voucher != nil && !v.isSeeking() {
		// It has asked only for the services that could vouch for its host.
		return slices.ContainsFunc(v.held(), (*view).servicesUnreachable)
	}
	return v.scope.origin.Remote && len(v.inputs) > 0 && v.asked().IsZero()
}

// servicesUnreachable is unreachable for a list of types, which a rule may supply.
func (v *view) servicesUnreachable() bool {
	for _, e := range v.entries.All() {
		if e.gate != nil && e.gate.unreachable() {
			return true
		}
	}
	return v.unreachable()
}
