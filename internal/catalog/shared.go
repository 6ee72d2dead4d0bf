package catalog

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A shared catalog follows what any of its views has a lease on, as the client
// that opened it, and tells each view of the changes that concern it.
type shared struct {
	pool   *Pool
	source Source
	scope  Scope
	client lookup.Client
	// hasStrayed is set once a record has led out of the scope.
	hasStrayed atomic.Bool
	stop, done chan struct{}

	mu       sync.Mutex // guards all below, and the views' maps
	catalog  *Catalog
	views    []*View
	services map[wire.Name]*Service // by folded name; replaced, never changed
	hosts    map[wire.Name]Host     // likewise
}

func newShared(pool *Pool, source Source, scope Scope, client lookup.Client) *shared {
	s := &shared{
		pool: pool, source: source, scope: scope, client: client, stop: make(chan struct{}), done: make(chan struct{}),
		services: map[wire.Name]*Service{}, hosts: map[wire.Name]Host{},
	}
	s.catalog = Of(s, client)
	go s.run()
	return s
}

// Subscribe is the source's, watched for names outside the scope.
func (s *shared) Subscribe(q wire.Question, client lookup.Client, deliver func(*lookup.Update)) (cancel func(), err error) {
	if !s.hasStrayed.Load() && s.scope.IsElsewhere(q.Name) {
		s.hasStrayed.Store(true)
	}
	return s.source.Subscribe(q, client, deliver)
}

// suits reports whether s has just what client would be told. Nothing says that
// two clients see alike outside the scope.
func (s *shared) suits(client lookup.Client) bool {
	if client == s.client {
		return true
	}
	differs := func(domain wire.Name) bool { return s.source.Sight(domain, client) != s.source.Sight(domain, s.client) }
	return !s.hasStrayed.Load() && !slices.ContainsFunc(s.scope.Domains, differs)
}

func (s *shared) run() {
	defer close(s.done)
	for {
		select {
		case <-s.stop:
			return
		case <-s.catalog.Wake():
			s.mu.Lock()
			s.distribute()
			s.mu.Unlock()
		}
	}
}

func (s *shared) close() {
	close(s.stop)
	<-s.done
	s.catalog.Close()
}

func (s *shared) newView(client lookup.Client, wake func()) *View {
	s.mu.Lock()
	defer s.mu.Unlock()
	v := &View{shared: s, client: client, wake: wake}
	s.views = append(s.views, v)
	return v
}

// remove ends a view's leases, and returns how many views are left.
func (s *shared) remove(v *View) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range v.holds.All() {
		h.lease.End()
	}
	s.views = slices.DeleteFunc(s.views, func(other *View) bool { return other == v })
	return len(s.views)
}

// distribute takes the catalog's changes to the views.
func (s *shared) distribute() {
	for _, service := range s.catalog.Changes() {
		name, news := service.Name.Fold(), announcement{service.Announced, service.HostAnnounced}
		service.Announced, service.HostAnnounced = false, false
		concerned := service.topics(name)
		if former := s.services[name]; former != nil {
			concerned = append(concerned, former.topics(name)...)
		}
		s.services[name] = &service
		if len(service.Lists) == 0 && !service.ByName {
			delete(s.services, name)
		}
		for _, v := range s.views {
			if slices.ContainsFunc(concerned, v.follows) {
				v.note(topic{name, instanceTopic}, news)
			}
		}
	}
	for _, host := range s.catalog.ChangedHosts() {
		t := topic{host.Name.Fold(), hostTopic}
		s.hosts[t.name] = host
		if len(host.Addresses) == 0 {
			delete(s.hosts, t.name)
		}
		for _, v := range s.views {
			if v.follows(t) {
				v.note(t, announcement{host: host.Announced})
			}
		}
	}
}

// topics returns the ways in which a service with a folded name can be followed.
func (s Service) topics(name wire.Name) []topic {
	topics := []topic{{name, instanceTopic}}
	for _, ptr := range s.Lists {
		topics = append(topics, listOf(ptr))
	}
	return topics
}
