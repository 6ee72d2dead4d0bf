package daemon

import (
	"context"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/report/status"
)

// page is the part that has the status page. Its listener is among the server's,
// as a reload may move a port from one to the other.
type page struct {
	infallible
	handler *status.Handler
	links   *links
	zones   *zones
	started time.Time
	current setup
}

func (p *page) apply(r *revision) {
	p.current = r.setup
	if r.scope == samePlan {
		return
	}
	p.handler.Configure(status.Options{
		Hosts: append([]string{r.config.Hostname.String()}, r.config.Listen.StatusHosts...),
		Zones: p.zones.served, Gate: r.plan.Gate, Plan: r.plan, Config: r.config,
		Bridge: p.zones.bridge,
	})
}

func (p *page) report(state *status.State) {
	state.Version, state.Started = Version(), p.started
	current := p.current
	if current.plan == nil {
		none := func() []string { return nil }
		state.Absent, state.Advice, state.Notes = none, none, none
		return
	}
	state.PlanWarnings, state.AbsenceOf = current.plan.Warnings, current.plan.AbsenceOf
	state.Absent = sync.OnceValue(current.absentAudiences)
	state.Advice = sync.OnceValue(func() []string { return current.plan.Advice(current.config) })
	state.Notes = sync.OnceValue(func() []string { return current.plan.TunnelNotes(current.config) })
	for _, l := range p.links.planned {
		state.Interfaces = append(state.Interfaces, l.State)
	}
	for _, target := range current.plan.Targets {
		if p.links.byName[target.Name] == nil && !current.wasRemoved(target) {
			state.Interfaces = append(state.Interfaces, target)
		}
	}
}

func (p *page) stop(context.Context, parting) {}
