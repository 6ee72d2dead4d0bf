package bridge

import (
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	// gather is how long responders need: 120 ms (RFC 6762 §6) and a margin.
	gather = 150 * time.Millisecond
	// burstGap is the silence that ends a response of many packets.
	burstGap = 30 * time.Millisecond
	// askFor covers three queries on the link (RFC 8766 §5.6), and is how long
	// an unanswered question is remembered.
	askFor = 6500 * time.Millisecond
	// warmFor outlasts a poller's interval: the TTL and 2 s (RFC 8765 §6.8).
	warmFor = 14 * time.Second
)

// A poll keeps a view open for ordinary queries and knows when it is complete
// enough to answer them. Retries join it.
type poll struct {
	view   *view
	isList bool
	// For a name that may be a host: its addresses, and its alias.
	host, alias *view

	began, expires time.Time
	timer          *time.Timer
	ready          bool
	woken          chan struct{}
	charged        netip.Prefix // whose limit it counts against, until answered
}

// inFlight counts the polls that have no answer yet.
type inFlight struct {
	total    int
	byClient map[netip.Prefix]int
}

func (f *inFlight) add(client netip.Prefix, n int) {
	if f.byClient == nil {
		f.byClient = map[netip.Prefix]int{}
	}
	f.total += n
	if f.byClient[client] += n; f.byClient[client] == 0 {
		delete(f.byClient, client)
	}
}

// pollFor joins or begins the poll for q.
func (b *Bridge) pollFor(r route, s *scope, q wire.Question, client lookup.Client) (*poll, error) {
	l, key := b.layout, viewKey{Question: q}
	if isList(r.shape) {
		key.Type = dns.TypePTR
	}
	existing := s.views[viewKey{Question: key.Fold()}]
	if existing != nil && existing.outlet != nil && existing.outlet.poll != nil {
		return existing.outlet.poll, nil
	}
	if existing == nil && (b.inFlight.total >= l.Questions || b.inFlight.byClient[client.Subnet] >= l.ClientQuestions) {
		if len(l.peek(q, client)) == 0 {
			b.stats.Refused++
			return nil, lookup.ErrBusy
		}
	}
	asker := client.Subnet.Addr()
	p := &poll{view: s.open(key, asker), isList: isList(r.shape) || q.Type == dns.TypeANY, began: time.Now()}
	p.view.connect().poll = p
	// Even a new view may share a query with the subscribers of another scope.
	if !b.pollers.isBackedOff(p.view.outlet.demand, asker) {
		p.view.hurry()
	}
	if p.view.visible == 0 {
		p.charged = client.Subnet
		b.inFlight.add(p.charged, +1)
		if r.shape == dnssd.Host && !p.isList && !dnssd.IsReverse(q.Name) {
			// A question about a host that the client may not see stays off the link.
			hidden := s.hidesHost(q)
			p.host = r.scope(q, client, hidden).open(viewKey{wire.Question{Name: q.Name}, addressesView}, asker)
			// A device volunteers an alias, but another proxy must be asked for it.
			p.alias = r.open(wire.Question{Name: q.Name, Type: dns.TypeCNAME}, client, !s.origin.Remote)
		}
	}
	for _, v := range p.views() {
		v.connect().waiting = append(v.connect().waiting, p)
	}
	life := max(askFor, l.QueryWait+time.Second/2)
	p.expires = p.began.Add(life)
	p.timer = time.AfterFunc(life, func() { b.expire(p) })
	b.polls[p] = struct{}{}
	return p, nil
}

// hurry has the link asked afresh for what v lacks (RFC 8766 §5.6). A
// subscriber's query may have backed off to once an hour.
func (v *view) hurry() {
	for _, in := range v.inputs {
		in.watch.Hurry()
		in.read()
	}
	var behind []*view
	for _, e := range v.entries.All() {
		if !e.visible && e.gate != nil {
			behind = append(behind, e.gate)
		}
	}
	if v.scope.merge != nil {
		behind = v.held
	}
	for _, other := range behind {
		other.hurry()
	}
}

func (p *poll) views() []*view {
	return slices.DeleteFunc([]*view{p.view, p.host, p.alias}, func(v *view) bool { return v == nil })
}

// answered notes a reply. A question with answers stays warm while it is polled.
func (b *Bridge) answered(p *poll) {
	if p.ready = true; p.view.visible > 0 {
		p.expires = time.Now().Add(warmFor)
		b.discharge(p)
	}
}

func (b *Bridge) discharge(p *poll) {
	if p.charged.IsValid() {
		b.inFlight.add(p.charged, -1)
		p.charged = netip.Prefix{}
	}
}

func (b *Bridge) expire(p *poll) {
	b.mu.Lock()
	defer b.unlock()
	if _, open := b.polls[p]; !open {
		return
	}
	if left := time.Until(p.expires); left > 0 {
		p.timer.Reset(left)
	} else {
		b.endPoll(p)
	}
}

func (b *Bridge) endPoll(p *poll) {
	delete(b.polls, p)
	p.timer.Stop()
	p.wake()
	b.discharge(p)
	p.view.outlet.poll = nil
	for _, v := range p.views() {
		v.outlet.waiting = slices.DeleteFunc(v.outlet.waiting, func(other *poll) bool { return other == p })
		v.release()
	}
}

func (v *view) wakePolls() {
	if v.outlet != nil {
		for _, p := range v.outlet.waiting {
			p.wake()
		}
	}
}

func (p *poll) wake() {
	if p.woken != nil {
		close(p.woken)
		p.woken = nil
	}
}

func (p *poll) nextWake() <-chan struct{} {
	if p.woken == nil {
		p.woken = make(chan struct{})
	}
	return p.woken
}

// readyAt returns when to answer if nothing changes.
func (p *poll) readyAt(wait time.Duration) time.Time {
	v := p.view
	deadline := p.began.Add(wait)
	switch {
	case p.ready:
		return time.Time{}
	case p.isList && v.visible > 0:
		return earlier(deadline, v.gatheredAt(p.began, deadline))
	case p.isList:
		return deadline
	case v.visible > 0, p.alias != nil && p.alias.visible > 0:
		return time.Time{}
	case len(v.inputs) == 0 || v.scope.hidesHost(v.key.Question):
		return deadline // a hidden host takes as long as an absent one
	case v.inputs[0].progress.Denied, isAddressType(v.key.Type) && v.inputs[0].records > 0:
		return time.Time{}
	case p.host != nil && p.host.heardAny() && !v.asked().IsZero():
		// The host is there and has had its chance to give this type too.
		return earlier(deadline, later(v.asked(), p.host.lastHeard()).Add(gather))
	}
	return deadline
}

// gatheredAt returns when every responder, and every record that one of them
// waits for, has had its time.
func (v *view) gatheredAt(began, deadline time.Time) (at time.Time) {
	if v.scope.merge != nil {
		for _, member := range v.held {
			if member.asked().IsZero() { // a dead source delays nobody
				at = later(at, began.Add(gather))
			} else {
				at = later(at, member.gatheredAt(began, deadline))
			}
		}
		return at
	}
	for _, in := range v.inputs {
		asked := in.progress.Asked
		switch {
		case asked.IsZero() && (in.seeking && in.records == 0 || v.key.kind == answersView && (in.records == 0 || v.key.Type == dns.TypePTR)):
			return deadline // the query has yet to go out
		case asked.IsZero():
		case in.heard.After(asked.Add(gather)) && in.heard.Before(asked.Add(time.Second+2*gather)):
			at = later(at, in.heard.Add(gather)) // answers to the second query
		default:
			at = later(at, later(asked.Add(gather), earlier(in.heard, asked.Add(gather)).Add(burstGap)))
		}
	}
	for _, e := range v.entries.All() {
		if !e.visible && e.gate != nil {
			at = later(at, e.gate.gatheredAt(began, deadline))
		}
	}
	return at
}

func (v *view) asked() time.Time {
	if len(v.inputs) == 0 {
		return time.Time{}
	}
	return v.inputs[0].progress.Asked
}

func (v *view) heardAny() bool {
	return slices.ContainsFunc(v.inputs, func(in *input) bool { return in.records > 0 })
}

func (v *view) lastHeard() (at time.Time) {
	for _, in := range v.inputs {
		at = later(at, in.heard)
	}
	return at
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
