// Package daemon wires the proxy together and keeps it in line with its
// configuration and the machine's interfaces.
package daemon

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/source/declared"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/internal/system/logging"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/wire"
)

// A Daemon is a running proxy.
type Daemon struct {
	log, sampled zerolog.Logger
	started      time.Time
	bridge       *bridge.Bridge
	server       *pushserver.Server
	status       *status.Handler
	keys         atomic.Pointer[keys]
	hints        dialectHints
	abandoned    abandonments
	copies       mdns.Copies
	memories     memories
	checks       *declared.Pool
	stopWatching context.CancelFunc
	work         sync.WaitGroup

	mu        sync.Mutex // held while anything below changes
	config    *config.Config
	plan      *plan.Plan
	ifaces    []ifwatch.Interface  // those of plan
	gone      map[string]time.Time // interfaces that are remembered a while
	links     map[string]*link
	remotes   []*upstream
	declared  map[wire.Name]*declared.Source // by folded domain
	listeners map[listenKey]*listener
	stopping  bool

	reloads, failedReloads uint64
	formerDrops            uint64 // of listeners that are closed
}

// Start returns a daemon that is serving cfg.
func Start(cfg *config.Config, log zerolog.Logger) (*Daemon, error) {
	d := &Daemon{
		log: log, sampled: logging.Sampled(log), started: time.Now(), bridge: bridge.New(bridge.Config{}),
		gone: map[string]time.Time{}, links: map[string]*link{}, listeners: map[listenKey]*listener{}, checks: declared.NewPool(),
	}
	d.copies.Reserve(mirror.CopyTTLs...)
	d.memories.dir, d.memories.failed = memoryDir(), func(err error) {
		d.event(d.log.Warn(), fmt.Sprintf("copies may outlast their devices after a restart: %v; set RUNTIME_DIRECTORY to a directory in RAM that the proxy can write to", err))
	}
	d.server, d.status = pushserver.New(d.bridge, pushserver.Options{}), status.New(d)
	ctx, stop := context.WithCancel(context.Background())
	d.stopWatching = stop
	changed, err := ifwatch.Watch(ctx)
	if err == nil {
		err = d.adopt(cfg)
	}
	if err != nil {
		stop()
		return nil, err
	}
	d.work.Go(func() {
		d.mu.Lock()
		d.retractOrphans()
		d.mu.Unlock()
		d.follow(ctx, changed)
	})
	return d, nil
}

// Reload applies the configuration that load returns. With an error, the
// former one stays whole.
func (d *Daemon) Reload(load func() (*config.Config, error)) error {
	cfg, err := load()
	if err == nil {
		err = d.adopt(cfg)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if err != nil {
		d.failedReloads++
		d.event(d.log.Error().Err(err), "reload failed; the former configuration stays")
		return err
	}
	d.reloads++
	d.event(d.log.Info(), "configuration reloaded")
	return nil
}

// adopt does everything that can fail before it changes anything.
func (d *Daemon) adopt(cfg *config.Config) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	ifaces, err := d.scan()
	if err != nil {
		return err
	}
	p := plan.Make(cfg, ifaces)
	keys, err := loadKeys(cfg, p, d.log)
	if err != nil {
		return err
	}
	remotes, err := d.openRemotes(cfg)
	if err != nil {
		return err
	}
	defer d.serveListeners() // also those that a failure has bound anew
	if err := d.bindListeners(cfg); err != nil {
		closeRemotes(remotes, d.remotes)
		return err
	}
	former := d.remotes
	d.config, d.ifaces, d.remotes = cfg, ifaces, remotes
	d.useKeys(keys)
	d.apply(p, true)
	closeRemotes(former, remotes)
	return nil
}

// replan returns the plan for the interfaces, and makes none if they are as before.
func (d *Daemon) replan(ifaces []ifwatch.Interface) *plan.Plan {
	if reflect.DeepEqual(ifaces, d.ifaces) {
		same := *d.plan // apply fills in what the certificate says
		return &same
	}
	d.ifaces = ifaces
	return plan.Make(d.config, ifaces)
}

// apply makes the parts follow a plan.
func (d *Daemon) apply(p *plan.Plan, reloaded bool) {
	if d.config.Push.Port == 0 && len(d.config.Listen.TLS) > 0 {
		if l := d.listeners[listenKey{kind: tlsKind, address: d.config.Listen.TLS[0]}]; l != nil {
			p.Bridge.Self.PushPort = l.addr.Port() // it may have been 0
		}
	}
	keys := d.keys.Load()
	if keys.signer != nil {
		p.Bridge.Self.TLSA = keys.tlsa()
	}
	former := d.plan
	d.plan = p
	removed := d.updateLinks()
	defer d.rememberMirrors()
	if !reloaded && len(removed) == 0 && servesAlike(former, p) {
		return
	}
	for _, warning := range p.Warnings {
		if reloaded || !slices.Contains(former.Warnings, warning) {
			d.log.Warn().Msg(warning)
		}
	}
	var retired []*declared.Source
	if reloaded {
		retired = d.updateDeclared()
	}
	served := d.withSources(p.Bridge)
	if keys.signer != nil {
		served.Signer = keys.signer
	}
	d.bridge.Configure(served)
	options := p.Server
	options.Log, options.Rejected = d.sampled, d.hintAtDialect
	options.Abandoned = d.noteAbandoned
	d.server.Configure(options)
	d.updateMirrors(removed)
	d.status.Configure(status.Options{
		Hosts: append([]string{d.config.Hostname.String()}, d.config.Listen.StatusHosts...),
		Zones: served.Zones,
		Gate:  p.Gate,
		Plan:  p, Config: d.config, InUse: d.bridge.InUse, Cached: d.cachedLists(),
	})
	for _, source := range retired {
		source.Close()
	}
	for _, l := range removed {
		l.close()
	}
}

func servesAlike(a, b *plan.Plan) bool {
	return reflect.DeepEqual(a.Bridge, b.Bridge) && reflect.DeepEqual(a.Server, b.Server) && reflect.DeepEqual(a.Feeds, b.Feeds)
}

// follow applies changes to the interfaces, and tries again what has failed.
func (d *Daemon) follow(ctx context.Context, changed <-chan struct{}) {
	const settle, retry, routine = 50 * time.Millisecond, 2 * time.Second, time.Minute
	for wait := retry; ; {
		select {
		case <-ctx.Done():
			return
		case <-changed:
			time.Sleep(settle) // changes come in bursts
		case <-time.After(wait):
		}
		d.mu.Lock()
		ifaces, err := d.scan()
		if err != nil {
			d.sampled.Warn().Err(err).Msg("will try again")
		} else {
			d.apply(d.replan(ifaces), false)
		}
		wait = routine
		if err != nil || d.anyLinkNeedsRetry() {
			wait = retry
		}
		d.mu.Unlock()
	}
}

// Stop sends clients away and says goodbye on the links. It returns within 5 s,
// and sooner if ctx ends.
func (d *Daemon) Stop(ctx context.Context) { d.stop(ctx, (*mirror.Mirror).Stop) }

// HandOver is Stop without goodbyes. The next start takes over the copies.
func (d *Daemon) HandOver(ctx context.Context) {
	d.stop(ctx, func(m *mirror.Mirror, _ context.Context) { m.HandOver() })
}

func (d *Daemon) stop(ctx context.Context, leave func(*mirror.Mirror, context.Context)) {
	ctx, cancel := context.WithTimeout(ctx, goodbyeTime)
	defer cancel()
	d.stopWatching()
	var leaving sync.WaitGroup
	leaving.Go(func() { d.server.Shutdown(ctx) })
	d.mu.Lock()
	d.stopping = true
	for _, l := range d.links {
		if m := l.mirror; m != nil {
			l.mirror = nil
			leaving.Go(func() { leave(m, ctx) })
		}
	}
	d.mu.Unlock()
	leaving.Wait()
	d.mu.Lock()
	for _, l := range d.listeners {
		l.close()
	}
	d.mu.Unlock()
	d.work.Wait()
	d.status.Close()
	d.bridge.Close()
	closeRemotes(d.remotes, nil)
	d.mu.Lock() // a last request may still be reading the links
	defer d.mu.Unlock()
	for _, source := range d.declared {
		source.Close()
	}
	for _, l := range d.links {
		l.close()
	}
}

// event logs something that the status page shows too.
func (d *Daemon) event(entry *zerolog.Event, text string) {
	entry.Msg(text)
	d.status.Note(text)
}
