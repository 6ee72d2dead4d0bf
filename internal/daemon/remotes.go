package daemon

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/source/remote"
	"github.com/sdproxy/sdproxy/internal/system/certs"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

const defaultGrace = 30 * time.Second

// remotes is the part that has a source for each remote and join.
type remotes struct {
	journal
	upstreams, prepared []*upstream
	offered             chan struct{} // signalled when offers may have changed
	strangers           chan error    // see [Daemon.Strangers]
}

func newRemotes(j journal, presence Presence) *remotes {
	p := &remotes{journal: j, offered: make(chan struct{}, 1)}
	if presence.instance != "" {
		p.strangers = make(chan error, 1)
	}
	return p
}

// An upstream is the source of one remote or join.
type upstream struct {
	source *remote.Source
	domain wire.Name
	// identity is everything that its connections depend on.
	identity string
	// offers is nil while the plan has no use for them.
	offers *remote.Offers
}

// prepare opens the remotes that are new or have changed, and contacts none.
func (p *remotes) prepare(r *revision) error {
	if r.scope != newConfig {
		return nil
	}
	p.prepared = nil
	r.onFailure(func() error {
		closeRemotes(p.prepared, p.upstreams)
		return nil
	})
	connectionClose := r.config.Push.ConnectionClose
	for _, wanted := range r.config.Remotes {
		if err := p.keepOrOpen(wanted, connectionClose, p.remoteReporter(wanted)); err != nil {
			return err
		}
	}
	for _, j := range r.config.Joins {
		if err := p.keepOrOpen(j.Remote(), connectionClose, p.joinReporter(j)); err != nil {
			return err
		}
	}
	return nil
}

func (p *remotes) keepOrOpen(wanted config.Remote, connectionClose bool, changed func(error)) error {
	identity := identify(wanted, connectionClose)
	u := p.upstreamOf(wanted.Domain)
	if u == nil || u.identity != identity {
		source, err := p.open(wanted, connectionClose, changed)
		if err != nil {
			return err
		}
		u = &upstream{source: source, domain: wanted.Domain, identity: identity}
	}
	p.prepared = append(p.prepared, u)
	return nil
}

func identify(r config.Remote, connectionClose bool) string {
	r.Rules = nil
	identity := fmt.Sprint(r, connectionClose)
	for _, file := range []string{r.CA, r.Cert, r.Key} {
		content, _ := os.ReadFile(file) // an error shows when it is loaded
		identity += string(content)
	}
	return identity
}

func (p *remotes) upstreamOf(domain wire.Name) *upstream {
	for _, u := range p.upstreams {
		if u.domain.Equal(domain) {
			return u
		}
	}
	return nil
}

func (p *remotes) apply(r *revision) {
	if r.scope == newConfig {
		p.replace(r)
	}
	p.followOffers(r.plan)
}

func (p *remotes) replace(r *revision) {
	for _, u := range p.prepared {
		// The upstream's limits are not known, so ours stand in for them.
		u.source.SetRoom(max(remote.DefaultRoom, r.config.Limits.SubscriptionsTotal/2))
		former := p.upstreamOf(u.domain)
		if former == u {
			continue
		}
		if former != nil {
			u.source.Succeed(former.source)
		}
		u.source.Monitor(u.domain)
	}
	former := p.upstreams
	p.upstreams = p.prepared
	r.afterwards(func() { closeRemotes(former, p.upstreams) })
}

func (p *remotes) report(state *status.State) {
	for _, u := range p.upstreams {
		state.Ready = true
		state.Remotes = append(state.Remotes, status.Remote{Domain: u.domain, Status: u.source.Status})
	}
}

func (p *remotes) stop(context.Context, parting) { closeRemotes(p.upstreams, nil) }

// remoteReporter tells the log and the status page how a remote fares.
func (p *remotes) remoteReporter(r config.Remote) func(error) {
	subject := "remote " + catalog.Display(r.Domain)
	return func(err error) {
		if err != nil {
			p.event(p.sampled.Warn().Err(err), subject+" is not reachable")
		} else {
			p.event(p.sampled.Info(), subject+" is back")
		}
	}
}

func (p *remotes) open(r config.Remote, connectionClose bool, changed func(error)) (*remote.Source, error) {
	subject := "remote " + catalog.Display(r.Domain)
	options, err := remoteOptions(r)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", subject, err)
	}
	var warned sync.Once // a source has several clients
	options.ConnectionClose = connectionClose
	options.Warn = func(risk error) {
		warned.Do(func() {
			p.event(p.log.Warn(), fmt.Sprintf("%s: %v; set server_name or pin in its [[remote]]", subject, escape.Error(risk)))
		})
	}
	source, err := remote.New(options, changed)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", subject, err)
	}
	return source, nil
}

// remoteOptions returns how to reach a remote, having read its files.
func remoteOptions(r config.Remote) (options pushclient.Options, err error) {
	options = pushclient.Options{Server: r.Server, DANE: r.DANE, Grace: cmp.Or(r.Grace.Duration, defaultGrace)}
	if r.Pin != "" {
		options.Pins = []string{r.Pin}
	}
	if r.Resolver != "" {
		options.Resolvers = []string{r.Resolver}
	}
	options.TLS, err = certs.Trust{CA: r.CA, ServerName: r.ServerName, Insecure: r.Insecure, Cert: r.Cert, Key: r.Key}.Config()
	return options, err
}

func closeRemotes(remotes, except []*upstream) {
	for _, u := range remotes {
		if !slices.Contains(except, u) {
			u.source.Close()
		}
	}
}

// checkRemote reads a remote's files and settings, and contacts nothing.
func checkRemote(r config.Remote) error {
	source, err := new(remotes).open(r, false, func(error) {})
	if err != nil {
		return err
	}
	source.Close()
	return nil
}
