package doctor

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// A survey is what the proxy knows of one zone, before any rule.
type survey struct {
	services []service
	err      error  // the proxy would not say
	problem  string // of a remote
}

// survey asks the running proxy, whose cache has what a device will not repeat
// just now. types are asked for even if no device lists them.
func (p *proxy) survey(ctx context.Context, zones []wire.Name, types []string) map[wire.Name]survey {
	var known []struct {
		catalog.Summary
		Hidden string `json:"hidden"`
	}
	var remotes []struct {
		Domain  string `json:"domain"`
		Problem string `json:"problem"`
	}
	// These routes only add reasons. The first call starts the proxy's own browse.
	var starting sync.WaitGroup
	starting.Go(func() { _ = p.get(ctx, "/api/v1/services", &known) })
	listed := inParallel(zones, func(domain wire.Name) survey { return p.list(ctx, domain, types) })
	starting.Wait()
	_ = p.get(ctx, "/api/v1/services", &known)
	_ = p.get(ctx, "/api/v1/remotes", &remotes)

	surveys := map[wire.Name]survey{}
	for i, domain := range zones {
		s := listed[i]
		for _, k := range known {
			if k.Hidden == "" || k.Domain != catalog.Display(domain) {
				continue
			}
			name, _ := wire.ParseName(k.Name) // the proxy wrote it
			hidden, _ := serviceNamed(name, domain)
			hidden.unusable = k.Hidden
			s.services = slices.DeleteFunc(s.services, func(listed service) bool {
				return listed.instance == hidden.instance && listed.serviceType == hidden.serviceType
			})
			s.services = append(s.services, hidden)
		}
		for _, remote := range remotes {
			if remote.Domain == catalog.Display(domain) {
				s.problem = remote.Problem
			}
		}
		surveys[domain.Fold()] = s
	}
	return surveys
}

// list follows only the lists of a zone, as resolving a print server's queues
// would use up the session's subscriptions.
func (p *proxy) list(ctx context.Context, domain wire.Name, types []string) survey {
	operator, _ := pushclient.New(p.running.ClientOptions()) // no pin to be wrong
	defer operator.Close()
	refusals := make(chan error, 1)
	allTypes := listing(dnssd.TypesPrefix, domain)
	c := catalog.New(func(q wire.Question, deliver func([]wire.Change)) func() {
		if q.Type != dns.TypePTR {
			return func() {}
		}
		return operator.Subscribe(q, func(e pushclient.Event) {
			if e.Err != nil && q.Name.Equal(allTypes.Name) && len(refusals) == 0 {
				refusals <- e.Err // events come one at a time
			}
			deliver(e.Changes)
		}).Close
	})
	defer c.Close()
	c.Browse(allTypes.Name)
	for _, serviceType := range types {
		c.Browse(listing(serviceType, domain).Name)
	}
	done := make(chan struct{})
	time.AfterFunc(listenFor, func() { close(done) })
	var s survey
	for _, found := range c.Collect(ctx, done) {
		if named, isService := serviceNamed(found.Name, domain); isService {
			s.services = append(s.services, named)
		}
	}
	if len(refusals) > 0 && len(s.services) == 0 {
		s.err = <-refusals
	}
	return s
}
