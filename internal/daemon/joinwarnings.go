package daemon

import (
	"context"
	"time"

	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/route"
)

// joinWarnings is the part that says what keeps a connected join from being of
// use. It logs only what lasts: offers follow a connection, and routes an interface.
type joinWarnings struct {
	infallible
	journal
	remotes *remotes
	current setup
	pending map[status.Problem]time.Time // since when
	logged  map[status.Problem]bool
}

func (p *joinWarnings) reach() status.Reach {
	return status.Reach{Interfaces: p.current.ifaces, Route: route.To}
}

func (p *joinWarnings) apply(r *revision) {
	p.current = r.setup
	pending, logged := map[status.Problem]time.Time{}, map[status.Problem]bool{}
	for _, j := range r.plan.Joins {
		isConnected := p.remotes.upstreamOf(j.Domain()).source.Status().Err == nil
		for _, warning := range p.reach().Warnings(j) {
			since, wasPending := p.pending[warning]
			switch {
			case p.logged[warning]:
				logged[warning] = true
			case !isConnected:
				r.retryIn(retryTime) // nothing says when it connects
			case !wasPending:
				pending[warning] = time.Now()
			case time.Since(since) < retryTime:
				pending[warning] = since
			default:
				logged[warning] = true
				p.event(p.sampled.Warn(), warning.String())
			}
		}
	}
	p.pending, p.logged = pending, logged
	if len(pending) > 0 {
		r.retryIn(retryTime)
	}
}

func (p *joinWarnings) report(state *status.State) {
	if p.current.plan != nil {
		state.Joins, state.Reach = p.current.plan.Joins, p.reach()
	}
}

func (p *joinWarnings) stop(context.Context, parting) {}
