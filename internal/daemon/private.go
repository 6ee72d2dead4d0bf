package daemon

import (
	"context"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/private"
)

// lingerTime is how long an interface outlasts the goodbyes on it. Avahi acts on one
// after a second, and cups-browsed keeps the queue if the interface has gone by then.
const lingerTime = 2 * time.Second

// privateInterfaces is the part that has an interface for each join that only
// this machine sees. It comes first, so that they outlast the goodbyes.
type privateInterfaces struct {
	infallible
	journal
	running context.Context
	byName  map[string]*private.Interface
}

func newPrivateInterfaces(running context.Context, j journal) *privateInterfaces {
	return &privateInterfaces{journal: j, running: running, byName: map[string]*private.Interface{}}
}

func privateNames(cfg *config.Config) (names []string) {
	for _, j := range cfg.Joins {
		if j.IsLocal() {
			names = append(names, j.Targets()[0])
		}
	}
	return names
}

// provide makes those that cfg lacks, ahead of its plan. If cfg is then refused,
// the look that their arrival causes removes them.
func (p *privateInterfaces) provide(cfg *config.Config) error {
	for _, name := range privateNames(cfg) {
		if p.byName[name] != nil {
			continue
		}
		made, err := private.Make(name)
		if err != nil {
			return err
		}
		p.byName[name] = made
	}
	return nil
}

func (p *privateInterfaces) apply(r *revision) {
	wanted := privateNames(r.config)
	for name, iface := range p.byName {
		if !slices.Contains(wanted, name) {
			delete(p.byName, name)
			r.afterwards(func() {
				linger(p.running)
				iface.Close()
			})
			continue
		}
		// NetworkManager, for one, takes the address when networking is switched off.
		if err := iface.Restore(r.ifaces); err != nil {
			p.sampled.Warn().Err(err).Msg("will try again")
			r.retryIn(retryTime)
		}
	}
}

func (*privateInterfaces) report(*status.State) {}

func (p *privateInterfaces) stop(ctx context.Context, _ parting) {
	if len(p.byName) > 0 {
		linger(ctx)
	}
	for _, iface := range p.byName {
		iface.Close()
	}
}

func linger(ctx context.Context) {
	select {
	case <-ctx.Done():
	case <-time.After(lingerTime):
	}
}
