package daemon

import (
	"context"

	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/nftset"
)

// firewall is the part that keeps the nftables sets. It comes before the zones,
// so that a table is in use before anything is opened in it.
type firewall struct {
	infallible
	keeper *nftset.Keeper
}

func newFirewall(running context.Context, j journal) *firewall {
	warn := func(p nftset.Problem) { j.event(j.log.Warn(), status.FirewallProblem(p).String()) }
	return &firewall{keeper: nftset.New(running, warn)}
}

func (p *firewall) apply(r *revision) {
	var table nftset.Table
	if r.config.OpensFirewall() {
		table.Family, table.Name = r.config.Firewall.FamilyAndName()
	}
	p.keeper.Use(table)
}

func (p *firewall) report(state *status.State) { state.Firewall = p.keeper }

func (p *firewall) stop(_ context.Context, how parting) {
	if how == handOver {
		p.keeper.Leave()
		return
	}
	p.keeper.Use(nftset.Table{})
}
