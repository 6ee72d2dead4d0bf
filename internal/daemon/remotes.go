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

// remotes is the part that has a source for each remote zone.
type remotes struct {
	journal
	upstreams, prepared []*upstream
}

// An upstream is the source of one remote zone.
type upstream struct {
	source *remote.Source
	domain wire.Name
	// identity is everything that its connections depend on.
	identity string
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
	for _, wanted := range r.config.Remotes {
		identity := identify(wanted, r.config.Push.ConnectionClose)
		u := p.upstreamOf(wanted.Domain)
		if u == nil || u.identity != identity {
			source, err := p.open(wanted, r.config.Push.ConnectionClose)
			if err != nil {
				return err
			}
			u = &upstream{source, wanted.Domain, identity}
		}
		p.prepared = append(p.prepared, u)
	}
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
	if r.scope != newConfig {
		return
	}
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

// open returns a source that tells the log and the status page how it fares.
func (p *remotes) open(r config.Remote, connectionClose bool) (*remote.Source, error) {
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
	source, err := remote.New(options, func(err error) {
		if err != nil {
			p.event(p.sampled.Warn().Err(err), subject+" is not reachable")
		} else {
			p.event(p.sampled.Info(), subject+" is back")
		}
	})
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
	source, err := new(remotes).open(r, false)
	if err != nil {
		return err
	}
	source.Close()
	return nil
}
