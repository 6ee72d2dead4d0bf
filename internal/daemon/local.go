package daemon

import (
	"context"
	"time"

	"github.com/sdproxy/sdproxy/internal/system/local"
)

// ServeLocal lets the commands on this machine find the daemon, until ctx ends,
// which must be before [Daemon.Stop]. If another proxy has the sockets, it waits
// in the background for its turn.
func (d *Daemon) ServeLocal(ctx context.Context) {
	const retry = 2 * time.Second
	server := &local.Server{
		Info: d.localInfo, Serves: d.bridge.Serves, IsPublic: d.hasStatusPage, Status: d.status.ForOperator(),
		ServePush: d.server.ServeOperator,
	}
	stateDir := d.localInfo().Config.StateDir
	serve, err := server.Listen(stateDir)
	if err != nil {
		d.log.Warn().Err(err).Msg("commands on this machine need --server to reach this proxy (is another one running?); will try again")
	}
	d.work.Go(func() {
		for err != nil {
			select {
			case <-ctx.Done():
				return
			case <-time.After(retry):
				serve, err = server.Listen(stateDir)
			}
		}
		serve(ctx)
	})
}

func (d *Daemon) hasStatusPage() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.config.Listen.Status != ""
}

func (d *Daemon) localInfo() local.Info {
	addrs := d.Addrs()
	d.mu.Lock()
	defer d.mu.Unlock()
	info := local.Info{Config: local.Config{Config: d.config}, DNS: addrs.DNS, TLS: addrs.TLS, Pin: d.keys.Load().pin()}
	for _, zone := range d.plan.Bridge.Zones {
		info.Domains = append(info.Domains, zone.Domain)
	}
	return info
}
