package daemon

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/source/remote"
	"github.com/sdproxy/sdproxy/internal/system/certs"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

const defaultGrace = 30 * time.Second

// An upstream is the source of one remote zone.
type upstream struct {
	source *remote.Source
	domain wire.Name
	// identity is everything that its connections depend on.
	identity string
}

// openRemotes returns a source for each remote, keeping those that have not changed.
func (d *Daemon) openRemotes(cfg *config.Config) (remotes []*upstream, err error) {
	for _, r := range cfg.Remotes {
		r.Rules = nil
		identity := fmt.Sprint(r, cfg.Push.ConnectionClose)
		for _, file := range []string{r.CA, r.Cert, r.Key} {
			content, _ := os.ReadFile(file) // an error shows when it is loaded
			identity += string(content)
		}
		if i := slices.IndexFunc(d.remotes, func(u *upstream) bool { return u.identity == identity }); i >= 0 {
			remotes = append(remotes, d.remotes[i])
			continue
		}
		source, err := d.openRemote(r, cfg.Push.ConnectionClose)
		if err != nil {
			closeRemotes(remotes, d.remotes)
			return nil, fmt.Errorf("remote %s: %w", catalog.Display(r.Domain), err)
		}
		if i := slices.IndexFunc(d.remotes, func(former *upstream) bool { return former.domain.Equal(r.Domain) }); i >= 0 {
			source.Succeed(d.remotes[i].source)
		}
		source.Monitor(r.Domain)
		remotes = append(remotes, &upstream{source, r.Domain, identity})
	}
	// The upstream's limits are not known, so ours stand in for them.
	for _, u := range remotes {
		u.source.SetRoom(max(remote.DefaultRoom, cfg.Limits.SubscriptionsTotal/2))
	}
	return remotes, nil
}

// openRemote returns a source that tells the log and the status page how it fares.
func (d *Daemon) openRemote(r config.Remote, connectionClose bool) (*remote.Source, error) {
	options, err := remoteOptions(r)
	if err != nil {
		return nil, err
	}
	subject := "remote " + catalog.Display(r.Domain)
	var warned sync.Once // a source has several clients
	options.ConnectionClose = connectionClose
	options.Warn = func(risk error) {
		warned.Do(func() {
			d.event(d.log.Warn(), fmt.Sprintf("%s: %v; set server_name or pin in its [[remote]]", subject, escape.Error(risk)))
		})
	}
	source, err := remote.New(options, func(err error) {
		if err != nil {
			d.event(d.sampled.Warn().Err(err), subject+" is not reachable")
		} else {
			d.event(d.sampled.Info(), subject+" is back")
		}
	})
	if err != nil {
		return nil, err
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
	source, err := new(Daemon).openRemote(r, false)
	if err != nil {
		return fmt.Errorf("remote %s: %w", catalog.Display(r.Domain), err)
	}
	source.Close()
	return nil
}
