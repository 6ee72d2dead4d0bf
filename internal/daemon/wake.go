package daemon

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/inventory"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/wake"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/lookup"
)

// waker is the part that relays Wake-on-LAN. It comes before the zones, so that the
// sleepers of the last run are back before any is noted.
type waker struct {
	infallible
	journal
	bridge   *bridge.Bridge
	memories *memories
	relay    *wake.Relay
	sleepers inventory.Sleepers

	targets []string
	stops   map[uint16]func() // of the ports that are bound
	unbound map[uint16]error
	file    memoryFile // has no path until a share wakes
	stored  []byte
}

func newWaker(j journal, b *bridge.Bridge, m *memories) *waker {
	return &waker{journal: j, bridge: b, memories: m, relay: wake.New(), stops: map[uint16]func(){}}
}

func (p *waker) apply(r *revision) {
	var routes []wake.Route
	p.targets = nil
	for _, w := range r.plan.Wakes() {
		routes = append(routes, p.routeOf(w, r.plan))
		p.targets = append(p.targets, w.Target.Name)
	}
	slices.Sort(p.targets)
	p.targets = slices.Compact(p.targets)
	p.relay.SetRoutes(routes)
	if len(routes) == 0 {
		p.unbind()
		return
	}
	p.bind()
	if len(p.unbound) > 0 {
		r.retryIn(retryTime)
	}
	if p.file.path == "" {
		p.recall(r.config.StateDir)
	}
	p.store()
}

func (p *waker) routeOf(w plan.Wake, planned *plan.Plan) wake.Route {
	gate := planned.Gate
	permits := func(sender netip.Addr, mac net.HardwareAddr) bool {
		client := lookup.Client{Subnet: netip.PrefixFrom(sender, sender.BitLen()), Interface: w.Target.Name}
		return gate.Admits(client) && p.bridge.MayWake(w.Source.Domain, client, mac)
	}
	return wake.Route{Target: w.Target, Source: w.Source.State, Permits: permits}
}

func (p *waker) bind() {
	former := p.unbound
	p.unbound = map[uint16]error{}
	for _, port := range wake.Ports {
		if p.stops[port] != nil {
			continue
		}
		stop, err := p.relay.Listen(port)
		if err == nil {
			p.stops[port] = stop
			continue
		}
		p.unbound[port] = err
		if former[port] == nil {
			p.event(p.log.Warn(), status.WakeWarning(port, err))
		}
	}
}

func (p *waker) unbind() {
	for _, stop := range p.stops {
		stop()
	}
	clear(p.stops)
	p.unbound = nil
}

func (p *waker) recall(stateDir string) {
	sum := sha256.Sum256([]byte(stateDir + p.memories.instance))
	p.file = memoryFile{p.memories, filepath.Join(p.memories.dir, fmt.Sprintf("sleepers-%x.json", sum[:12]))}
	p.file.read(&p.sleepers)
	p.stored, _ = p.sleepers.MarshalJSON()
}

// store runs at each revision, so a proxy that dies forgets at most a minute.
func (p *waker) store() {
	data, err := p.sleepers.MarshalJSON()
	if err == nil && bytes.Equal(data, p.stored) {
		return
	}
	if err == nil {
		err = p.file.write(json.RawMessage(data))
	}
	if err == nil {
		p.stored = data
	}
	p.file.noteWrite(err)
}

func (p *waker) report(state *status.State) {
	state.Wake = status.Wake{Targets: p.targets, Counts: p.relay.Counts, Unbound: p.unbound}
}

func (p *waker) stop(context.Context, parting) {
	p.unbind()
	if p.file.path != "" {
		p.store()
	}
}
