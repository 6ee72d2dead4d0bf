package daemon

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	stdlog "log"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/pushserver"
)

// server is the part that has the DNS server, with its listeners and keys.
type server struct {
	journal
	push      *pushserver.Server
	bridge    *bridge.Bridge
	page      *status.Handler
	listeners listeners
	keys      atomic.Pointer[keys]
	prepared  *keys
	hints     dialectHints
	abandoned abandonments

	dismissing, serving sync.WaitGroup
}

// prepare also completes the plan, with what only the listeners and keys know.
func (p *server) prepare(r *revision) error {
	p.prepared = p.keys.Load()
	if r.scope == newConfig {
		if err := p.open(r); err != nil {
			return err
		}
	}
	if r.config.Push.Port == 0 && len(r.config.Listen.TLS) > 0 {
		r.plan.Bridge.Self.PushPort = p.listeners.addrs.Load().TLS.Port() // it may have been 0
	}
	if p.prepared.signer != nil {
		r.signer, r.plan.Bridge.Self.TLSA = p.prepared.signer, p.prepared.tlsa()
	}
	return nil
}

// open loads the keys and binds the listeners of a new configuration.
func (p *server) open(r *revision) (err error) {
	p.prepared, err = loadKeys(r.config, r.plan, p.log)
	if err != nil {
		return err
	}
	former := p.listeners.wanted
	r.onFailure(func() error {
		defer p.serveListeners() // those that are bound anew
		return p.listeners.set(former)
	})
	return p.listeners.set(wantedListeners(r.config.Listen))
}

func (p *server) apply(r *revision) {
	if r.scope == samePlan {
		return
	}
	options := r.plan.Server
	options.Log, options.Rejected, options.Abandoned = p.sampled, p.hintAtDialect, p.noteAbandoned
	p.push.Configure(options)
	if r.scope == newConfig {
		p.useKeys(p.prepared)
		p.serveListeners()
	}
}

func (p *server) useKeys(k *keys) {
	former := p.keys.Swap(k)
	// Like tlsConfig it follows the keys, so the two never disagree.
	p.push.VerifyClients(func(chain []*x509.Certificate) error { return p.keys.Load().verifyClient(chain) })
	if k.pin() != former.pin() && k.pin() != "" {
		p.log.Info().Str("pin", k.pin()).Msg("clients can trust this proxy by its pin")
	}
}

// tlsConfig follows reloads.
func (p *server) tlsConfig() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12, SessionTicketsDisabled: true,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return p.keys.Load().tls, nil },
	}
}

func (p *server) pin() string { return p.keys.Load().pin() }

func (p *server) serveListeners() {
	for key, l := range p.listeners.bound {
		if !l.serving {
			l.serving = true
			p.serve(key, l)
		}
	}
}

func (p *server) serve(key listenKey, l *listener) {
	p.log.Info().Str("for", string(key.kind)).Stringer("address", l.addr).Msg("listening")
	if l.early {
		p.log.Warn().Msg(key.absenceWarning())
	}
	switch key.kind {
	case dnsKind:
		p.serving.Go(func() { p.push.ServeTCP(l.tcp) })
		p.serving.Go(func() {
			if err := p.push.ServeUDP(l.udp); err != nil {
				p.log.Error().Err(err).Msg("not answering over UDP")
			}
		})
	case tlsKind:
		p.serving.Go(func() { p.push.ServeTLS(l.tcp, p.tlsConfig(), nil) })
	case draftKind:
		translate := func(conn net.Conn) net.Conn { return key.dialect.Translate(conn, p.bridge.Serves) }
		p.serving.Go(func() { p.push.ServeTLS(l.tcp, p.tlsConfig(), translate) })
	case statusKind:
		const timeout = 30 * time.Second
		l.http = &http.Server{
			Handler: p.page, ReadTimeout: timeout / 3, WriteTimeout: timeout, IdleTimeout: timeout,
			MaxHeaderBytes: 16 << 10, ErrorLog: stdlog.New(p.sampled, "", 0),
		}
		p.serving.Go(func() { _ = l.http.Serve(p.page.Listener(l.tcp)) }) // ends by close
	}
}

func (p *server) report(state *status.State) {
	state.Pin, state.Server, state.Sessions = p.pin, p.push.Stats, p.push.Sessions
	state.DroppedQueries = p.listeners.dropCounter()
	state.CertificateEnd = func() time.Time { return p.keys.Load().certificateEnd() }
	state.HandshakesAbandoned = func() bool { return p.abandoned.areRecent(time.Now()) }
}

// dismissClients begins to send Retry Delays. It need not wait for the owner.
func (p *server) dismissClients(ctx context.Context) {
	p.dismissing.Go(func() { p.push.Shutdown(ctx) })
}

func (p *server) stop(context.Context, parting) {
	p.dismissing.Wait()
	for _, l := range p.listeners.bound {
		l.close()
	}
	p.serving.Wait()
}
