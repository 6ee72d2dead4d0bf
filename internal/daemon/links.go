package daemon

import (
	"context"
	"net/netip"
	"time"

	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// links is the part that has mDNS on each served interface.
type links struct {
	infallible
	journal
	copies  mdns.Copies
	failed  chan struct{} // signalled when a link's sockets fail
	planned []plan.Link   // without those that were removed
	byName  map[string]*link
}

func newLinks(j journal) *links {
	p := &links{journal: j, failed: make(chan struct{}, 1)}
	p.copies.Reserve(mirror.CopyTTLs...)
	return p
}

func (p *links) apply(r *revision) {
	former := p.byName
	p.planned, p.byName = nil, map[string]*link{}
	for _, planned := range r.plan.Links {
		if !r.wasRemoved(planned.State) {
			p.planned = append(p.planned, planned)
		}
		l := former[planned.Interface]
		delete(former, planned.Interface)
		if l == nil {
			l = p.newLink(planned.Interface, r.plan)
		}
		p.byName[planned.Interface] = l
		l.mdns.SetLimits(r.plan.Cache)
		l.verifier.Configure(r.plan.Reconfirm)
		before := l.health
		l.follow(planned.State)
		p.logChange(planned, before, l.health)
		switch {
		case l.hasLostSockets():
			r.retryIn(retryTime - time.Since(l.opened)) // at once, unless they keep failing
		case l.needsRetry():
			r.retryIn(retryTime)
		}
	}
	for _, l := range former {
		r.afterwards(l.close)
	}
}

func (p *links) newLink(iface string, planned *plan.Plan) *link {
	l := &link{mdns: mdns.NewLink(planned.Cache), health: health{problem: errUnopened}, failed: p.failed}
	l.verifier = reconfirm.New(l.mdns, planned.Reconfirm)
	name := wire.Printable(iface)
	l.mdns.Recognise(&p.copies, func(reflector netip.Addr) {
		p.event(p.sampled.Warn().Str("link", name).Stringer("reflector", reflector), status.ReflectorWarning(name, reflector))
	})
	return l
}

func (p *links) logChange(planned plan.Link, before, now health) {
	name := wire.Printable(planned.Interface)
	switch {
	case now.problem == nil && before.problem != nil:
		entry := p.log.Info().Str("link", name)
		if planned.IsPublished() {
			entry.Stringer("domain", planned.Domain)
		}
		p.event(entry, "link "+name+" is up")
	case describe(now.problem) != describe(before.problem):
		p.event(p.log.Warn().Str("link", name), "link "+name+" is down: "+now.problem.Error())
	}
	switch {
	case now.familyProblem != nil && before.familyProblem == nil:
		p.event(p.log.Warn().Str("link", name), "link "+name+" has only one address family, and will try the other again: "+now.familyProblem.Error())
	case now.familyProblem == nil && before.familyProblem != nil && now.problem == nil:
		p.event(p.log.Info().Str("link", name), "link "+name+" has all its address families again")
	}
}

func (p *links) report(state *status.State) {
	for _, planned := range p.planned {
		l := p.byName[planned.Interface]
		state.Ready = state.Ready || l.problem == nil
		state.Links = append(state.Links, status.Link{
			Interface: planned.Interface, Domain: planned.Domain, Addresses: planned.State.Addrs,
			Problem: describe(l.problem), FamilyProblem: describe(l.familyProblem), Proxies: l.mdns.Proxies,
			Stats: l.mdns.Stats, Reconfirm: l.verifier.Stats, Reflectors: l.mdns.Reflectors, Dropped: l.dropCounter(),
		})
	}
}

func (p *links) stop(context.Context, parting) {
	for _, l := range p.byName {
		l.close()
	}
}
