// Package daemon wires the proxy together and keeps it in line with its
// configuration and the machine's interfaces.
//
// The proxy is a list of parts, in [Start]. One goroutine owns the plan and calls
// the parts, so neither needs a lock. After each change it has them report into
// a snapshot, which is all that a status request reads of the daemon.
//
// The program takes its locks in this order:
//
//	mirror, publisher or relay > bridge > source > link > inboxes, sessions and the log
//
// What a part hands to another package to call back may log, or read what is
// stored atomically. It never waits for the owner.
package daemon

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/source/declared"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/internal/system/logging"
	"github.com/sdproxy/sdproxy/pushserver"
)

// goodbyeTime leaves a margin within the 5 s in which the proxy exits.
const goodbyeTime = 4 * time.Second

var errStopping = errors.New("the proxy is stopping")

// A Daemon is a running proxy.
type Daemon struct {
	journal
	server   *server
	remotes  *remotes
	private  *privateInterfaces
	snapshot atomic.Pointer[status.State]

	running context.Context // ends when a stop begins
	quit    context.CancelFunc
	jobs    chan func()   // for the owner to run
	done    chan struct{} // closed when the owner has ended

	// The rest is the owner's.
	parts                  []part
	current                setup
	scanner                scanner
	nextLook               *time.Timer
	reloads, failedReloads uint64
	rejection              error // of the last reload
}

// Start returns a daemon that is serving cfg.
func Start(cfg *config.Config, log zerolog.Logger, presence Presence) (*Daemon, error) {
	d := &Daemon{jobs: make(chan func()), done: make(chan struct{}), nextLook: time.NewTimer(routineTime)}
	d.running, d.quit = context.WithCancel(context.Background())
	handler := status.New(d)
	d.journal = journal{log, logging.Sampled(log), handler.Note}

	d.private = newPrivateInterfaces(d.running, d.journal)
	links := newLinks(d.journal)
	d.remotes = newRemotes(d.journal, presence)
	declared := &declarations{journal: d.journal, checks: declared.NewPool()}
	ssdpDevices := &ssdpSources{journal: d.journal, links: links}
	b := bridge.New(bridge.Config{})
	firewall := newFirewall(d.running, d.journal)
	memories := &memories{journal: d.journal, dir: memoryDir(), instance: presence.instance}
	waker := newWaker(d.journal, b, memories)
	zones := &zones{
		note: handler.Note, bridge: b, firewall: firewall.keeper, sleepers: &waker.sleepers,
		links: links, remotes: d.remotes, declared: declared, ssdp: ssdpDevices,
	}
	d.server = &server{journal: d.journal, push: pushserver.New(b, pushserver.Options{}), bridge: b, page: handler}
	d.parts = []part{
		d.private,
		links,
		d.remotes,
		&joinWarnings{journal: d.journal, remotes: d.remotes},
		declared,
		ssdpDevices,
		firewall,
		waker,
		zones,
		&page{handler: handler, links: links, zones: zones, started: time.Now()},
		d.server,
		newLocalSockets(d.server, presence),
		&mirrors{journal: d.journal, links: links, bridge: b, memories: memories},
		&publishers{journal: d.journal, bridge: b},
	}
	d.publish()

	changed, err := ifwatch.Watch(d.running)
	if err == nil {
		err = d.adopt(cfg)
	}
	if err != nil {
		d.quit()
		d.private.stop(d.running, sayGoodbye)
		return nil, err
	}
	go d.own(changed, links.failed)
	return d, nil
}

// own runs the jobs, follows the interfaces and offers, and tries again what has failed.
func (d *Daemon) own(changed, failed <-chan struct{}) {
	const settleTime = 50 * time.Millisecond // changes come in bursts
	defer close(d.done)
	for d.running.Err() == nil {
		select {
		case <-d.running.Done():
		case job := <-d.jobs:
			job()
		case <-changed:
			time.Sleep(settleTime)
			d.look()
		case <-d.remotes.offered:
			d.look()
			time.Sleep(settleTime) // however fast another proxy changes its mind
		case <-failed:
			d.look()
		case <-d.nextLook.C:
			d.look()
		}
	}
}

// Reload applies the configuration that load returns. With an error, the
// former one stays whole.
func (d *Daemon) Reload(load func() (*config.Config, error)) error {
	cfg, err := load()
	result := make(chan error)
	select {
	case d.jobs <- func() { result <- d.reload(cfg, err) }:
		return <-result
	case <-d.running.Done():
		return errStopping
	}
}

// reload takes what loading gave, as a failure to load counts like any other.
func (d *Daemon) reload(cfg *config.Config, err error) error {
	if err == nil {
		err = d.adopt(cfg)
	}
	d.rejection = err
	if err != nil {
		d.failedReloads++
		d.publish()
		d.event(d.log.Error().Err(err), "reload failed; the former configuration stays")
		return err
	}
	d.reloads++
	d.publish()
	d.event(d.log.Info(), "configuration reloaded")
	return nil
}

// Stop sends clients away and says goodbye on the links. It returns within 5 s,
// and sooner if ctx ends.
func (d *Daemon) Stop(ctx context.Context) { d.stop(ctx, sayGoodbye) }

// HandOver is Stop without goodbyes. The next start takes over the copies, but for
// those on a private interface, which get their goodbyes.
func (d *Daemon) HandOver(ctx context.Context) { d.stop(ctx, handOver) }

func (d *Daemon) stop(ctx context.Context, how parting) {
	ctx, cancel := context.WithTimeout(ctx, goodbyeTime)
	defer cancel()
	d.quit()
	d.server.dismissClients(ctx) // at once, as the owner may be saying goodbye on a link
	<-d.done
	for _, p := range slices.Backward(d.parts) {
		p.stop(ctx, how)
	}
}

// publish replaces the snapshot.
func (d *Daemon) publish() {
	state := status.State{Reloads: d.reloads, FailedReloads: d.failedReloads, RejectedReload: d.rejection}
	for _, p := range d.parts {
		p.report(&state)
	}
	d.snapshot.Store(&state)
}

// State implements [status.Daemon].
func (d *Daemon) State() status.State {
	state := *d.snapshot.Load()
	state.Ready = state.Ready && d.running.Err() == nil
	return state
}

// Strangers has an error for a join whose proxy has never had the invitation's key,
// if the daemon runs [Beside] the machine's proxy. That one has more to serve, and only logs it.
func (d *Daemon) Strangers() <-chan error { return d.remotes.strangers }

// Addrs returns the addresses, with the ports that were really bound.
func (d *Daemon) Addrs() Addrs { return *d.server.listeners.addrs.Load() }
