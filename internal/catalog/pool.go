package catalog

import (
	"slices"
	"sync"

	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A Source can tell which clients get the same answers. *bridge.Bridge is one.
type Source interface {
	Subscriber
	// Sight is equal for clients that get the same answers in a domain.
	Sight(domain wire.Name, client lookup.Client) string
}

// A Scope is the part of a source that a [View] looks at.
type Scope struct {
	// Key is the same for two scopes only if their other fields are.
	Key string
	// Domains are those in which clients must see alike to share a catalog.
	Domains []wire.Name
	// IsElsewhere reports whether the source serves a name in some other domain.
	IsElsewhere func(wire.Name) bool
}

// A Pool keeps one catalog for all the clients that see a scope alike, so that a
// service is followed once however many look at it. It is for one source, and is
// safe for concurrent use. The zero value is ready.
type Pool struct {
	mu    sync.Mutex
	byKey map[string][]*shared
}

// Open returns a view of what client sees in scope. It follows nothing yet. wake
// is called, and must not block, when the view has changes.
func (p *Pool) Open(source Source, scope Scope, client lookup.Client, wake func()) *View {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range p.byKey[scope.Key] {
		if s.suits(client) {
			return s.newView(client, wake)
		}
	}
	if p.byKey == nil {
		p.byKey = map[string][]*shared{}
	}
	s := newShared(p, source, scope, client)
	p.byKey[scope.Key] = append(p.byKey[scope.Key], s)
	return s.newView(client, wake)
}

// leave closes the view's catalog if nobody else uses it.
func (p *Pool) leave(v *View) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := v.shared
	if s.remove(v) > 0 {
		return
	}
	s.close()
	key := s.scope.Key
	p.byKey[key] = slices.DeleteFunc(p.byKey[key], func(other *shared) bool { return other == s })
	if len(p.byKey[key]) == 0 {
		delete(p.byKey, key)
	}
}
