package status

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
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
	zones    []bridge.Zone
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

func (s *survey) configure(zones []bridge.Zone) {
	s.close()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.zones = zones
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
	if s.lastLook = time.Now(); s.round == nil {
		running, stop := context.WithCancel(context.Background())
		s.round = &round{time.Now(), stop, make(chan struct{})}
		s.found, s.version = map[wire.Name]catalog.Service{}, time.Now().UnixNano()
		go s.run(running, s.round, s.zones)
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

func (s *survey) run(ctx context.Context, r *round, zones []bridge.Zone) {
	unfiltered := bridge.Config{Self: bridge.Server{Name: wire.MustName("survey.invalid")}}
	for _, z := range zones {
		z.Rules, z.KeepUnusable, z.Reverse = nil, true, nil
		unfiltered.Zones = append(unfiltered.Zones, z)
	}
	c := catalog.Of(bridge.New(unfiltered), lookup.Client{})
	for _, z := range zones {
		if types, err := dnssd.Join(dnssd.TypesPrefix, z.Domain); err == nil {
			c.Browse(types)
		}
	}
	for idle := false; !idle && ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-c.Wake():
		case <-time.After(time.Second):
		}
		changes := c.Changes()
		s.mu.Lock()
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
		if s.found[key] = service; len(service.Lists) == 0 {
			if delete(s.found, key); known {
				s.events.add(catalog.Display(service.Name) + " left")
			}
		} else if !known && isNews {
			s.events.add(catalog.Display(service.Name) + " appeared")
		}
	}
}

func (s *survey) services() []Service {
	s.mu.Lock()
	defer s.mu.Unlock()
	zones := map[wire.Name]bridge.Zone{}
	for _, z := range s.zones {
		zones[z.Domain.Fold()] = z
	}
	services := []Service{}
	for _, found := range s.found {
		_, _, domain := found.Parts()
		z := zones[domain.Fold()]
		services = append(services, Service{found.Summary(), whyUnusable(found, z), whoCannotSee(found, z)})
	}
	slices.SortFunc(services, func(a, b Service) int { return cmp.Or(cmp.Compare(a.Type, b.Type), cmp.Compare(a.Name, b.Name)) })
	return services
}

func whyUnusable(s catalog.Service, z bridge.Zone) string {
	host, _ := s.SRV.Target()
	usable := func(addr netip.Addr) bool {
		return addr.IsGlobalUnicast() || slices.ContainsFunc(z.Subnets, func(p netip.Prefix) bool { return p.Contains(addr) })
	}
	switch {
	case z.KeepUnusable || z.Remote || z.Source == nil:
	case s.SRV.Type == 0:
		return "the device gives no SRV record, or one that names no host"
	case !host.Within(z.HostDomain) && !host.Within(z.Domain):
	case len(s.Addresses) == 0:
		return "its host gives no address"
	case !slices.ContainsFunc(s.Addrs(), usable):
		return "its host has only link-local addresses, which other subnets cannot reach"
	}
	return ""
}

func whoCannotSee(s catalog.Service, z bridge.Zone) (reasons []string) {
	instance, serviceType, _ := s.Parts()
	coversAll := false
	for i, rule := range z.Rules {
		clients := fmt.Sprint(rule.Clients)
		if coversAll = slices.ContainsFunc(rule.Clients, func(p netip.Prefix) bool { return p.Bits() == 0 }); coversAll {
			clients = "all remaining clients"
		}
		if !rule.Permits(serviceType, instance) {
			reasons = append(reasons, fmt.Sprintf("%s, by rule %d", strings.Trim(clients, "[]"), i+1))
		}
		if coversAll {
			break
		}
	}
	if len(z.Rules) > 0 && !coversAll {
		reasons = append(reasons, "clients that no rule matches")
	}
	return reasons
}
