package bridge

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/fair"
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
	state          pollState
	waited         bool              // its question had no answer when it began
	answers        []*preparedAnswer // that were made from it
	woken          chan struct{}
	charged        *fair.Party // whose limit it counts against, until answered
}

type pollState uint8

const (
	gathering pollState = iota
	// answered has had its time, so further queries need not wait.
	answered
	ended
)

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
	const few = 32
	asker, limit := l.partyOf(client), fair.Limit{Total: l.Questions, Each: l.ClientQuestions, Few: few}
	if existing == nil && !b.inFlight.HasRoom(asker, limit) && !r.isCached(q, client) {
		b.stats.Refused++
		return nil, lookup.ErrBusy
	}
	p := &poll{view: s.open(key, asker), isList: isList(r.shape) || q.Type == dns.TypeANY, state: gathering, began: time.Now()}
	p.view.connect().poll = p
	// A new view may share a query that has backed off for another scope's
	// subscribers (RFC 8766 §5.6). In any other, the question counts as demand.
	if p.view.isOnlyPolled() && !p.view.isList() && p.view.visible == 0 {
		p.view.askAfresh(asker)
		readAll(p.view.inputs)
	}
	if p.view.visible == 0 {
		p.charged, p.waited = &asker, true
		b.inFlight.Add(asker)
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

func (p *poll) views() []*view {
	return slices.DeleteFunc([]*view{p.view, p.host, p.alias}, func(v *view) bool { return v == nil })
}

func (b *Bridge) noteAnswered(p *poll) {
	p.state = answered
	if p.view.visible > 0 {
		p.keepWarm()
		b.discharge(p)
	}
}

// keepWarm keeps a question that has answers open while it is polled.
func (p *poll) keepWarm() {
	if p.view.visible > 0 {
		p.expires = time.Now().Add(warmFor)
	}
}

// findsOneName reports whether p has found a link's records for one name, which
// stay true for as long as they and what they point at do.
func (p *poll) findsOneName() bool {
	v, s := p.view, p.view.scope
	isOnLink := s.origin != nil && !s.origin.Remote && s.survey == nil
	return isOnLink && !p.isList && v.visible > 0 && !s.needsVoucher(v.key.Question)
}

// retire ends a poll whose work a prepared answer has taken over. One that has
// asked the link stays for the answers about the host's other address family.
func (b *Bridge) retire(p *poll) {
	switch {
	case p.state == ended:
	case p.waited:
		p.expires = p.began.Add(askFor)
	default:
		b.endPoll(p)
	}
}

func (p *poll) forgetAnswers() {
	for _, a := range p.answers {
		a.invalidate()
	}
	p.answers = nil
}

func (b *Bridge) discharge(p *poll) {
	if p.charged != nil {
		b.inFlight.Release(*p.charged)
		p.charged = nil
	}
}

func (b *Bridge) expire(p *poll) {
	b.mu.Lock()
	defer b.publishAndUnlock()
	if p.state == ended {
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
	p.state = ended
	p.timer.Stop()
	p.forgetAnswers()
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
