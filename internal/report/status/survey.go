package status

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	// warmUp is for the types to be listed and then their services.
	warmUp = time.Second
	// linger is how long browsing goes on after the last look.
	linger = 15 * time.Second
)

// A survey browses everything in every zone, through a bridge of its own that
// hides nothing, so that it can say what clients do not see and why.
type survey struct {
	events *events

	mu       sync.Mutex
	options  *Options
	zones    map[wire.Name]zone // by folded domain; made when first needed
	found    map[wire.Name]catalog.Service
	version  int64
	lastLook time.Time
	round    *round // nil while nobody looks
}

type round struct {
	began time.Time
	stop  context.CancelFunc
	done  chan struct{}
}

func (s *survey) configure(options *Options) {
	s.mu.Lock()
	former := s.options
	s.options, s.zones = options, nil
	s.version++ // who sees what may have changed
	s.mu.Unlock()
	if former == nil || !slices.EqualFunc(former.Zones, options.Zones, surveyedAlike) {
		s.close()
	}
}

// surveyedAlike ignores what only decides who sees a zone's services.
func surveyedAlike(a, b bridge.Zone) bool {
	sameNames := a.Domain == b.Domain && a.HostDomain == b.HostDomain
	return sameNames && a.Source == b.Source && slices.Equal(a.Sources, b.Sources) && slices.Equal(a.DropTXTKeys, b.DropTXTKeys)
}

func (s *survey) close() {
	s.mu.Lock()
	r := s.round
	s.mu.Unlock()
	if r != nil {
		r.stop()
		<-r.done
	}
}

// look keeps the survey going, and returns the version of what it has found.
func (s *survey) look(ctx context.Context) int64 {
	s.mu.Lock()
	s.lastLook = time.Now()
	if s.round == nil {
		running, stop := context.WithCancel(context.Background())
		s.round = &round{time.Now(), stop, make(chan struct{})}
		s.found, s.version = map[wire.Name]catalog.Service{}, time.Now().UnixNano()
		go s.run(running, s.round, s.options)
	}
	wait := time.Until(s.round.began.Add(warmUp))
	s.mu.Unlock()
	select {
	case <-time.After(wait):
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.version
}

func (s *survey) run(ctx context.Context, r *round, options *Options) {
	unfiltered := bridge.Config{Self: bridge.Server{Name: wire.MustName("survey.invalid")}}
	for _, z := range options.Zones {
		z.Rules, z.KeepUnusable, z.Reverse = nil, true, nil
		z.SpeltHosts = map[string][]string{"": access.ReservedHosts}
		unfiltered.Zones = append(unfiltered.Zones, z)
	}
	c := catalog.Of(bridge.New(unfiltered), lookup.Client{Purpose: lookup.Look})
	held := leases{}
	held.follow(c, options)
	tick := time.NewTicker(warmUp / 2)
	defer tick.Stop()
	for idle := false; !idle && ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-c.Wake():
		case <-tick.C:
			held.follow(c, options)
		}
		changes := c.Changes()
		s.mu.Lock()
		options = s.options
		s.apply(changes, time.Since(r.began) > warmUp)
		idle = time.Since(s.lastLook) > linger
		s.mu.Unlock()
	}
	c.Close()
	r.stop()
	s.mu.Lock()
	s.round, s.found = nil, nil
	s.mu.Unlock()
	close(r.done)
}

func (s *survey) apply(changes []catalog.Service, isNews bool) {
	for _, service := range changes {
		s.version++
		key := service.Name.Fold()
		_, known := s.found[key]
		if len(service.Lists) > 0 || service.ByName && service.SRV.Type != 0 {
			s.found[key] = service
			if !known && isNews {
				s.events.add(catalog.Display(service.Name) + " appeared")
			}
		} else if known {
			delete(s.found, key)
			s.events.add(catalog.Display(service.Name) + " left")
		}
	}
}

func (s *survey) services() []Service {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.zones == nil {
		s.zones = map[wire.Name]zone{}
		for _, z := range s.options.Zones {
			described := zone{z, s.options.Plan.Audiences(s.options.Config, z.Domain)}
			s.zones[z.Domain.Fold()], s.zones[z.HostDomain.Fold()] = described, described
		}
	}
	services := []Service{}
	for _, found := range s.found {
		_, _, domain := found.Parts()
		services = append(services, s.zones[domain.Fold()].describe(found))
	}
	slices.SortFunc(services, func(a, b Service) int { return cmp.Or(cmp.Compare(a.Type, b.Type), cmp.Compare(a.Name, b.Name)) })
	return services
}
