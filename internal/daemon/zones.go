package daemon

import (
	"context"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/inventory"
	"github.com/sdproxy/sdproxy/internal/opening"
	"github.com/sdproxy/sdproxy/internal/report/status"
)

// zones is the part that has the bridge, which serves the sources as zones.
type zones struct {
	infallible
	links    *links
	remotes  *remotes
	declared *declarations
	ssdp     *ssdpSources
	bridge   *bridge.Bridge
	firewall opening.Firewall
	sleepers *inventory.Sleepers
	note     func(text string)
	served   []bridge.Zone // with their sources
}

func (p *zones) apply(r *revision) {
	if r.scope == samePlan {
		return
	}
	config := p.withSources(r.plan)
	if r.signer != nil {
		config.Signer = r.signer
	}
	p.served = config.Zones
	p.bridge.Configure(config)
}

func (p *zones) report(state *status.State) { state.Bridge = p.bridge.Stats }

func (p *zones) stop(context.Context, parting) { p.bridge.Close() }
