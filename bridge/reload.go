package bridge

import (
	"reflect"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// Configure replaces the configuration. Each subscriber gets the difference
// that it makes, and a subscription outside the new zones is ended. A zone that
// has not changed keeps its views.
func (b *Bridge) Configure(config Config) {
	b.mu.Lock()
	defer b.publishAndUnlock()
	former := b.layout
	b.layout = newLayout(b, config, former)
	if former != nil && (!reflect.DeepEqual(former.Interfaces, config.Interfaces) || !slices.Equal(former.Mirrored, config.Mirrored)) {
		b.layout.reviewAddresses()
	}
	for i := range b.pollers {
		b.pollers[i].setRoom(max(64, b.layout.Questions/4))
	}
	b.configureSurveys()
	b.isReloading = true
	b.moveSubscriptions()
	b.isReloading = false
	b.prepared.reset(b.layout)
	for p := range b.polls {
		p.wake()
	}
}

// unchangedOrigin returns l's origin for z, if z is as it was.
func (l *layout) unchangedOrigin(z Zone) *origin {
	if l == nil || l.zones[z.Domain.Fold()] == nil {
		return nil
	}
	o := l.zones[z.Domain.Fold()].origin
	isSame := func(a, b source.Source) bool { return reflect.ValueOf(a).Comparable() && a == b }
	if o == nil || !slices.EqualFunc(sourcesOf(z), o.sources, isSame) {
		return nil
	}
	before := o.Zone
	if z.HostDomain.IsRoot() {
		z.HostDomain = z.Domain
	}
	before.Source, before.Sources, z.Source, z.Sources = nil, nil, nil, nil
	if !reflect.DeepEqual(before, z) {
		return nil
	}
	return o
}

// adoptScopes takes over the scopes of the origins that l shares with former.
func (l *layout) adoptScopes(former *layout) {
	for key, s := range former.scopes {
		// What a stand-in replaces, and what an own host shows, depends on the machine's addresses, which may have changed.
		if s.origin == nil || len(s.views) == 0 || s.standIn.IsValid() || s.link != "" {
			continue
		}
		if z := l.zones[s.origin.Domain.Fold()]; z != nil && z.origin == s.origin {
			s.layout, l.scopes[key] = l, s
		}
	}
}

// reviewAddresses is for when the machine's own have changed.
func (l *layout) reviewAddresses() {
	var addresses []*entry
	for _, s := range l.scopes {
		for _, v := range s.views {
			for _, e := range v.entries.All() {
				if isAddressType(e.Type) {
					addresses = append(addresses, e)
				}
			}
		}
	}
	for _, e := range addresses {
		e.show(e.mayShow())
	}
}

// stillServes reports whether l would open v for its question.
func (l *layout) stillServes(v *view) bool {
	if v.scope.layout != l || v.scope.origin == nil {
		return false
	}
	r, err := l.route(v.key.Question, lookup.Client{})
	return err == nil && r.origin == v.scope.origin
}

// A move takes a subscription from a view of the former layout to one of this.
type move struct {
	from, to *view
	err      error
}

// moveSubscriptions puts every subscription on a view of the new layout. The
// old views close afterwards, so the links' queries carry on unbroken.
func (b *Bridge) moveSubscriptions() {
	type viewer struct {
		origin *origin
		client lookup.Client
	}
	l, scopes := b.layout, map[viewer]*scope{}
	scopeOf := func(v viewer) *scope {
		s, known := scopes[v]
		if !known {
			s = l.scopeOf(v.origin, v.client, false)
			scopes[v] = s
		}
		return s
	}
	moves := map[*subscription]move{}
	for v := range b.subscribed {
		isServed := l.stillServes(v)
		for _, s := range v.outlet.subscribers {
			if !isServed || scopeOf(viewer{v.scope.origin, s.client.Value()}) != v.scope {
				moves[s] = l.moveFor(s)
			}
		}
	}
	updates := map[move]*lookup.Update{}
	for _, m := range moves {
		updates[m] = nil
	}
	presumed := &presumption{bridge: b}
	for m := range updates {
		presumed.add(m)
	}
	presumed.begin()
	b.settle()
	for m := range updates {
		updates[m] = m.difference()
	}
	for s, m := range moves {
		s.leave()
		if m.err == nil {
			s.join(m.to)
			m.to.followAliases() // its last subscriber may just have left
		}
		if update := updates[m]; len(update.Changes) > 0 || update.Err != nil {
			s.deliver(update)
		}
	}
}

// moveFor opens the view that s has in l.
func (l *layout) moveFor(s *subscription) move {
	if r, err := l.route(s.question, s.client.Value()); err == nil {
		r.scope(s.question, s.client.Value(), false).inheritBrowsed(s.view.scope)
	}
	to, err := l.openFor(s)
	return move{s.view, to, err}
}

// inheritBrowsed keeps the hosts vouched for whose devices list no types.
func (s *scope) inheritBrowsed(former *scope) {
	if s == nil || !s.restricted {
		return
	}
	for list := range former.browsed.Keys() {
		if s.mayAsk(wire.Question{Name: list, Type: dns.TypePTR}) {
			s.rememberBrowsed(list)
		}
	}
}

func (m move) difference() *lookup.Update {
	var diff wire.Diff
	for _, r := range m.from.subscribedRecords() {
		diff.Apply(wire.Change{Record: r, Removed: true})
	}
	if m.to != nil {
		for _, r := range m.to.subscribedRecords() {
			diff.Apply(wire.Change{Record: r})
		}
	}
	return &lookup.Update{Changes: diff.Take(), Empty: m.to == nil || m.to.isEmpty(), Err: m.err}
}
