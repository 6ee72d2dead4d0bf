package daemon

import (
	"time"

	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/pushserver"
)

// State implements [status.Daemon].
func (d *Daemon) State() status.State {
	d.mu.Lock()
	defer d.mu.Unlock()
	state := status.State{
		Version: Version(), Pin: d.keys.Load().pin(), Hostname: d.config.Hostname, Started: d.started,
		Ready: len(d.remotes)+len(d.declared) > 0, Server: d.server.Stats(), Bridge: d.bridge.Stats(),
		Reloads: d.reloads, FailedReloads: d.failedReloads, Warnings: d.abandoned.warnings(time.Now()),
	}
	for _, planned := range d.plan.Links {
		l := d.links[planned.Interface]
		state.Ready = state.Ready || l.problem == nil
		state.Links = append(state.Links, status.Link{
			Interface: planned.Interface, Domain: planned.Domain, Addresses: planned.State.Addrs,
			Problem: describe(l.problem), Stats: l.mdns.Stats(), Reconfirm: l.verifier.Stats(), Reflectors: l.mdns.Reflectors(),
			Dropped: l.dropped(),
		})
	}
	state.DroppedQueries = d.formerDrops
	for _, l := range d.listeners {
		state.DroppedQueries += l.dropped()
	}
	for _, u := range d.remotes {
		s := u.source.Status()
		state.Remotes = append(state.Remotes, status.Remote{Domain: u.domain, Subscriptions: s.Subscriptions, Problem: describe(s.Err)})
	}
	state.Ready = state.Ready && !d.stopping
	return state
}

func describe(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

// Sessions implements [status.Daemon].
func (d *Daemon) Sessions(limit int) []pushserver.Session { return d.server.Sessions(limit) }

// Mirrors implements [status.Daemon].
func (d *Daemon) Mirrors() (mirrors []status.Mirror) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, planned := range d.plan.Links {
		if m := d.links[planned.Interface].mirror; m != nil {
			mirrors = append(mirrors, status.Mirror{Interface: planned.Interface, Copies: m.Copies()})
		}
	}
	return mirrors
}
