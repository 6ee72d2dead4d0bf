package daemon

import (
	"context"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/source/declared"
	"github.com/sdproxy/sdproxy/wire"
)

// declarations is the part that has a source for each domain with services or printers.
type declarations struct {
	infallible
	journal
	checks   *declared.Pool
	planned  []plan.Declared
	byDomain map[wire.Name]*declared.Source // folded
}

func (p *declarations) apply(r *revision) {
	if r.scope != newConfig {
		return
	}
	former := p.byDomain
	p.planned, p.byDomain = r.plan.Declared, map[wire.Name]*declared.Source{}
	for _, planned := range p.planned {
		domain := planned.Domain.Fold()
		source := former[domain]
		delete(former, domain)
		if source == nil {
			source = declared.New(p.checks, func(s declared.Status) { p.logChange(planned.Domain, s) })
		}
		source.Configure(planned.Entries, r.plan.Reconfirm.Wait)
		p.byDomain[domain] = source
	}
	for _, source := range former {
		r.afterwards(source.Close)
	}
}

func (p *declarations) logChange(domain wire.Name, s declared.Status) {
	subject := status.DescribeEntry(s.Entry) + " in " + catalog.Display(domain)
	switch {
	case s.State == declared.Down:
		p.event(p.sampled.Warn(), subject+" is down: "+describe(escape.Error(s.Problem)))
	case s.IsConfined:
		p.event(p.sampled.Warn(), subject+": "+declared.ErrConfined.Error()+"; "+declared.ConfinedRemedy)
	case s.Omitted > 0:
		p.event(p.sampled.Warn(), subject+": "+status.OmittedQueues(s))
	default:
		p.event(p.sampled.Info(), subject+" is up")
	}
}

func (p *declarations) report(state *status.State) {
	for _, planned := range p.planned {
		state.Ready = true
		state.Declared = append(state.Declared, status.Declared{Domain: planned.Domain, Entries: p.byDomain[planned.Domain.Fold()].Status})
	}
}

func (p *declarations) stop(context.Context, parting) {
	for _, source := range p.byDomain {
		source.Close()
	}
}
