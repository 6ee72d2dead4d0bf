package daemon

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/local"
)

// Presence says whether the commands on this machine can find a daemon.
type Presence struct {
	isFindable bool
	instance   string // empty for the machine's proxy
}

var (
	// Private leaves the local sockets to another proxy.
	Private = Presence{}
	// Findable takes the local sockets, or waits for its turn if another proxy has them.
	Findable = Presence{isFindable: true}
)

// Beside is for a daemon that runs beside the machine's proxy, under a name of its own.
func Beside(instance string) Presence { return Presence{isFindable: true, instance: instance} }

type localState int

const (
	localUnwanted localState = iota
	localUntried
	localWaiting
	localServing
)

// localSockets is the part by which the commands on this machine find the daemon.
type localSockets struct {
	infallible
	server  *server
	sockets local.Server
	setup   atomic.Pointer[setup]
	state   localState
	close   context.CancelFunc // set while serving
	serving sync.WaitGroup
}

func newLocalSockets(s *server, presence Presence) *localSockets {
	p := &localSockets{server: s}
	p.sockets = local.Server{
		Instance: presence.instance, Info: p.info, Serves: s.bridge.Serves, IsPublic: p.hasStatusPage,
		Status: s.page.ForOperator(), ServePush: s.push.ServeOperator,
	}
	if presence.isFindable {
		p.state = localUntried
	}
	return p
}

func (p *localSockets) apply(r *revision) {
	p.setup.Store(new(r.setup))
	if p.state == localUnwanted || p.state == localServing {
		return
	}
	serve, err := p.sockets.Listen(r.config.StateDir)
	if err != nil {
		if p.state == localUntried {
			p.server.log.Warn().Err(err).Msg("commands on this machine need --server to reach this proxy (is another one running?); will try again")
		}
		p.state = localWaiting
		r.retryIn(retryTime)
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	p.state, p.close = localServing, cancel
	p.serving.Go(func() { serve(ctx) })
}

func (p *localSockets) hasStatusPage() bool { return p.setup.Load().config.Listen.Status != "" }

func (p *localSockets) info() local.Info {
	current, addrs := p.setup.Load(), p.server.listeners.addrs.Load()
	info := local.Info{Config: local.Config{Config: current.config}, DNS: addrs.DNS, TLS: addrs.TLS, Pin: p.server.pin(), Offers: current.offers}
	for _, zone := range current.plan.Bridge.Zones {
		info.Domains = append(info.Domains, zone.Domain)
	}
	return info
}

func (p *localSockets) report(*status.State) {}

func (p *localSockets) stop(context.Context, parting) {
	if p.state == localServing {
		p.close()
		p.serving.Wait()
	}
}
