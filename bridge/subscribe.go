package bridge

import (
	"net/netip"
	"unique"

	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// An outlet is the part of a view that faces clients. Most views only gate
// others and have none.
type outlet struct {
	subscribers []*subscription
	pending     wire.Diff
	statement   *source.Statement // not yet published
	snapshot    *lookup.Update
	alias       *aliasWatch
	// A view of a host under a rule asks only while voucher is not empty, and
	// is one of that view's hosts.
	voucher *view
	hosts   []*view
	merges  []*view
	held    []*view

	poll    *poll   // the ordinary queries for this view
	waiting []*poll // those that also look at it
	demand  *demand
}

type subscription struct {
	question wire.Question
	client   unique.Handle[lookup.Client] // one client has many
	deliver  func(*lookup.Update)
	view     *view // nil once ended
	index    int   // in view.outlet.subscribers
}

func (v *view) connect() *outlet {
	if v.outlet == nil {
		v.outlet = new(outlet)
	}
	return v.outlet
}

func (v *view) emit(c wire.Change) {
	out := v.outlet
	out.snapshot = nil
	if out.poll != nil {
		out.poll.forgetAnswers()
	}
	if len(out.subscribers) > 0 {
		out.pending.Apply(c)
	}
	if len(out.subscribers) > 0 || out.alias != nil {
		v.markChanged()
	}
	for _, m := range out.merges {
		m.merge(c, v.scope.origin)
	}
	v.wakePolls()
}

// Subscribe follows q for client. Before it returns it calls deliver with the
// present answers, even if there are none, and then calls it with each change
// until cancel returns. deliver must neither block nor use the bridge. A CNAME
// answers a question of any type (RFC 8765 §2).
func (b *Bridge) Subscribe(q wire.Question, client lookup.Client, deliver func(*lookup.Update)) (cancel func(), err error) {
	b.mu.Lock()
	defer b.publishAndUnlock()
	s := &subscription{question: q, client: unique.Make(client), deliver: deliver}
	v, err := b.layout.openFor(s)
	if err != nil {
		return nil, err
	}
	b.settle()
	v.subscribed(client)
	s.join(v)
	deliver(v.snapshot())
	return func() {
		b.mu.Lock()
		defer b.publishAndUnlock()
		s.leave()
	}, nil
}

func (l *layout) openFor(s *subscription) (*view, error) {
	if offers, ok := l.offers(s.question, s.client.Value()); ok {
		return l.fixedView(offers), nil
	}
	r, err := l.route(s.question, s.client.Value())
	if err != nil {
		return nil, err
	}
	v := r.open(s.question, s.client.Value(), false)
	v.followAliases()
	return v, nil
}

func (v *view) newUpdate() *lookup.Update {
	update := &lookup.Update{Empty: v.isEmpty()}
	if v.sender != (unique.Handle[netip.Addr]{}) {
		update.Sender = v.sender.Value()
	}
	return update
}

func (v *view) snapshot() *lookup.Update {
	out := v.connect()
	if out.snapshot != nil {
		return out.snapshot
	}
	update := v.newUpdate()
	for _, r := range v.subscribedRecords() {
		update.Changes = append(update.Changes, wire.Change{Record: r})
	}
	if len(out.subscribers) > 1 { // most views never get a second
		out.snapshot = update
	}
	return update
}

func (s *subscription) join(v *view) {
	out := v.connect()
	s.view, s.index = v, len(out.subscribers)
	out.subscribers = append(out.subscribers, s)
	v.bridge().subscribed[v] = struct{}{}
}

func (s *subscription) leave() {
	v := s.view
	if v == nil {
		return
	}
	out, last := v.outlet, len(v.outlet.subscribers)-1
	out.subscribers[s.index] = out.subscribers[last]
	out.subscribers[s.index].index = s.index
	out.subscribers[last] = nil
	out.subscribers = out.subscribers[:last]
	if last == 0 {
		delete(v.bridge().subscribed, v)
		v.dropAliases()
	}
	s.view = nil
	v.release()
}
