package bridge

import (
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A demand is the state of the fresh queries for one view. pollers.mu guards it.
type demand struct {
	// gathered is when the answers to the last query that went at once are in.
	gathered time.Time
	// deferred is when a query goes that had to wait for its second to pass.
	deferred time.Time
}

// Demand says that asker, a host of client, wants q's answers now. If a list or
// a missing record is being followed for client, its source is asked afresh, at
// most once a second. An asker that keeps asking is backed off.
func (b *Bridge) Demand(q wire.Question, client lookup.Client, asker netip.Addr) {
	b.mu.Lock()
	defer b.publishAndUnlock()
	if v := b.layout.followed(q, client); v != nil {
		client.Asker = asker
		v.demand(b.layout.partyOf(client))
		v.noteResolve(b.layout.partyOf(client))
	}
}

// Insist is Demand for client itself, which is never backed off. It reports false,
// and does nothing, while an earlier query has yet to go out.
func (b *Bridge) Insist(q wire.Question, client lookup.Client) bool {
	b.mu.Lock()
	defer b.publishAndUnlock()
	v := b.layout.followed(q, client)
	if v == nil {
		return true
	}
	if v.hasQueryToCome() {
		return false
	}
	v.askAfresh(b.layout.partyOf(client))
	return true
}

func (v *view) hasQueryToCome() bool {
	return slices.ContainsFunc(v.partsOrSelf(), func(part *view) bool {
		readAll(part.inputs) // a source does not notify when a query leaves its queue
		return slices.ContainsFunc(part.inputs, (*input).hasQueryToCome)
	})
}

// followed returns the view of q that is open for client, or nil.
func (l *layout) followed(q wire.Question, client lookup.Client) *view {
	r, err := l.route(q, client)
	if err != nil {
		return nil
	}
	s := r.scope(q, client, false)
	if s == nil {
		return nil
	}
	if isList(r.shape) {
		q.Type = dns.TypePTR
	}
	return s.views[viewKey{Question: q.Fold()}]
}

// mayLack reports whether a fresh query could add to v.
func (v *view) mayLack() bool {
	if v.scope.merge == nil && v.scope.origin == nil {
		return false // administrative
	}
	denied := len(v.inputs) > 0 && v.inputs[0].denied
	return v.isList() || v.visible == 0 && !denied
}

func (v *view) isList() bool { return v.key.Type == dns.TypePTR && !dnssd.IsReverse(v.key.Name) }

// isOnlyPolled reports whether ordinary queries alone keep v open.
func (v *view) isOnlyPolled() bool { return v.users == 1 && v.outlet != nil && v.outlet.poll != nil }

// demandState returns nil if no question about v is demand.
func (v *view) demandState() *demand {
	// A poll for one record is short, and asks all the while.
	if !v.mayLack() || v.isOnlyPolled() && !v.isList() {
		return nil
	}
	out := v.connect()
	if out.demand == nil {
		out.demand = new(demand)
	}
	return out.demand
}

// demand counts a question by asker, and returns until when a one-shot asker
// should wait for what it brings.
func (v *view) demand(asker fair.Party) (gathered time.Time) {
	d, now := v.demandState(), time.Now()
	if d == nil {
		return time.Time{}
	}
	p := v.bridge().pollersOf(d)
	turn, state := p.count(d, asker, now)
	switch {
	case turn == backedOff, state.covers(now):
		return time.Time{}
	case now.Before(state.gathered):
		v.askAfresh(asker)
		return state.gathered
	}
	due := v.askAfresh(asker)
	switch {
	case due.IsZero():
		return time.Time{}
	case due.Sub(now) < burstGap:
		state.gathered = due.Add(gather)
	default:
		state.deferred = due
	}
	p.update(d, state)
	// Who polls a list that is kept for it alone gets the news next time.
	if turn != firstAsk && (state.covers(now) || v.isOnlyPolled()) {
		return time.Time{}
	}
	return due.Add(gather)
}

// covers reports whether the answers are under a second old and the next query
// is arranged, so that one more question changes nothing.
func (d demand) covers(now time.Time) bool {
	return now.Before(d.deferred) && !now.Before(d.gathered)
}

// subscribed counts a new subscription to v as demand.
func (v *view) subscribed(client lookup.Client) {
	asker := v.scope.layout.partyOf(client)
	if client.Purpose == lookup.Use && client.Role != lookup.WholeLink {
		v.noteResolve(asker)
	}
	// A view that is new has no history to back off from, and a hub has backed
	// off its own clients, each by itself. Nor has a mirror that follows for nobody.
	isNew := v.users == 1
	if !isNew && client.Hops == 0 && asker.Addr.IsValid() {
		v.demand(asker)
	} else if v.mayLack() {
		v.askAfresh(asker)
	}
}

// askAfresh has the sources asked for v and for what its hidden entries wait
// for. It returns when v's own queries are due, or failing those the others.
func (v *view) askAfresh(asker fair.Party) (due time.Time) {
	for _, in := range v.inputs {
		due = later(due, in.watch.Refresh(reconfirm.Wanted, asker))
	}
	if v.scope.merge != nil {
		for _, member := range v.held() {
			due = later(due, member.askAfresh(asker))
		}
	}
	if v.entries.Len() == int(v.visible) {
		return due
	}
	var behind time.Time
	for _, e := range v.entries.All() {
		if e.awaitsGate() {
			behind = later(behind, e.gate.askAfresh(asker))
		}
	}
	if due.IsZero() {
		return behind
	}
	return due
}

// noteResolve says that a client is about to use v's service or host, if it has one.
func (v *view) noteResolve(asker fair.Party) {
	if v.visible == 0 {
		return
	}
	for _, in := range v.inputs {
		in.watch.Refresh(reconfirm.Resolved, asker)
	}
}
