package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

const stepPushSRV = "Push SRV"

func (w *walk) pushSRV(ctx context.Context) finding {
	servers, err := w.resolver.Discover(ctx, w.domain)
	isAbsent := errors.Is(err, pushclient.ErrNoPushServer)
	switch {
	case isAbsent && w.proxy == nil:
		return warning(stepPushSRV, "DNS Push is not offered, so clients poll", "unless that is meant, set listen.tls, and stop the resolver filtering SRV records")
	case isAbsent && !w.proxy.offersPush(ctx, w.domain):
		return note(stepPushSRV, "the proxy is set not to offer DNS Push, so clients poll")
	case isAbsent:
		return fault(stepPushSRV, escape.Error(err).Error(), "stop the resolver filtering SRV records")
	case err != nil:
		return fault(stepPushSRV, escape.Error(err).Error(), "the resolver must know the proxy's hostname: "+w.remedy(ctx))
	}
	w.server = servers[max(0, slices.IndexFunc(servers, w.isThisProxy))]
	if w.isThisProxy(w.server) && !w.isToldWhatToTrust() && w.proxy.running.Pin != "" {
		w.Client.Pins = []string{w.proxy.running.Pin}
		w.connect()
	}
	name := escape.Unseen(w.server.Name)
	address, _ := netip.ParseAddrPort(w.server.Addresses[0])
	if address.Addr().IsLoopback() && !w.isOnLoopback() && !w.isLoopbackOnlyForUs() {
		return fault(stepPushSRV, name+" is a loopback address", `set "addresses" to the proxy's own, or `+w.remedy(ctx))
	}
	return ok(stepPushSRV, name+" at "+strings.Join(w.server.Addresses, ", "))
}

// isThisProxy reports whether a server is the one on this machine. A remote's
// domain and a peer lead to others, which have keys and settings of their own.
func (w *walk) isThisProxy(server pushclient.Server) bool {
	name, _ := wire.ParseName(server.Name)
	return w.proxy != nil && name.Equal(w.proxy.config.Hostname)
}

func (p *proxy) offersPush(ctx context.Context, domain wire.Name) bool {
	operator, _ := pushclient.New(p.running.ClientOptions()) // no pin to be wrong
	defer operator.Close()
	records, _ := operator.Query(ctx, wire.Question{Name: listing(dnssd.PushPrefix, domain).Name, Type: dns.TypeSRV})
	return len(records) > 0
}

func (w *walk) isOnLoopback() bool {
	if w.proxy == nil {
		return false
	}
	l, _ := w.proxy.linkOf(w.domain)
	return slices.ContainsFunc(l.State.Subnets(), func(p netip.Prefix) bool { return p.Addr().IsLoopback() })
}

// isLoopbackOnlyForUs reports whether the proxy gave a loopback address only because
// we asked it there. Clients ask it at another, and are given that.
func (w *walk) isLoopbackOnlyForUs() bool {
	resolver := firstResolver(w.Client.Resolvers)
	if w.proxy == nil || len(w.proxy.config.Addresses) > 0 || !w.proxy.listensAt(resolver) {
		return false
	}
	return slices.ContainsFunc(w.proxy.plan.Addresses(), func(own netip.Addr) bool {
		return w.proxy.listensAt(netip.AddrPortFrom(own, 53))
	})
}

// isTurnedAway reports whether the running proxy would keep us from its TLS
// listeners, as it should.
func (w *walk) isTurnedAway() bool {
	hasCertificate := len(w.Client.TLS.Certificates) > 0 || w.Client.TLS.GetClientCertificate != nil
	return w.isThisProxy(w.server) && w.proxy.config.TLS.ClientCA != "" && !hasCertificate
}

func (w *walk) tls(ctx context.Context) finding {
	const step = "TLS"
	if w.isTurnedAway() {
		return skip(step, "needs a client certificate: pass --cert and --key")
	}
	// A query over TLS also shows a refused client certificate, which in TLS 1.3
	// the handshake does not.
	var err error
	for _, address := range w.server.Addresses {
		options := w.Client
		options.Server, options.Resolvers, options.TLS = address, nil, w.Client.TLS.Clone()
		options.TLS.ServerName = cmp.Or(options.TLS.ServerName, w.server.Name)
		options.TLS.InsecureSkipVerify = options.TLS.InsecureSkipVerify || options.DANE // the next step checks that
		client, _ := pushclient.New(options)                                            // Run has tried the pins
		_, err = client.Query(ctx, wire.Question{Name: w.domain, Type: dns.TypeSOA})
		client.Close()
		if _, refused := errors.AsType[*pushclient.RefusedError](err); err == nil || refused {
			return ok(step, "connected to "+address)
		}
		if isUntrusted(err) {
			break
		}
	}
	const pin = "pass --pin with the pin from the proxy's log, or give the proxy a certificate that clients trust (tls.cert)"
	what := escape.Error(err).Error()
	switch {
	case !isUntrusted(err):
		return fault(step, what, `let the port in through the firewall; check "allow", and tls.client_ca against --cert`)
	case w.isToldWhatToTrust():
		return fault(step, what, pin)
	case w.proxy != nil && !w.isThisProxy(w.server):
		return ok(step, "connected to another proxy, whose key is not checked without --pin or --ca")
	}
	// A generated certificate is the default, so only a failed pin is a fault.
	return warning(step, what, pin)
}

func isUntrusted(err error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return untrusted
}

func (w *walk) subscribe(ctx context.Context) finding {
	const step = "SUBSCRIBE"
	if w.isTurnedAway() {
		w.Client = w.proxy.running.ClientOptions()
		w.Client.Purpose = lookup.Look
		w.connect()
	}
	events := make(chan pushclient.Event, 1)
	defer w.resolver.Subscribe(listing(dnssd.TypesPrefix, w.domain), func(e pushclient.Event) {
		select {
		case events <- e:
		default:
		}
	}).Close()
	select {
	case <-ctx.Done():
		return skip(step, "interrupted")
	case e := <-events:
		switch {
		case e.State == pushclient.Live:
			return ok(step, "accepted")
		case isUntrusted(e.Err) && !w.isToldWhatToTrust():
			return skip(step, "needs a certificate that is trusted")
		}
		return refusedSubscription(e.Err)
	}
}

func refusedSubscription(err error) finding {
	fix := "the SRV record must name the proxy's own TLS port (push.port), with nothing in between"
	if refused, isRefusal := errors.AsType[*pushclient.RefusedError](err); isRefusal && refused.Rcode == dns.RcodeServerFailure {
		fix = "the proxy is over a limit; sdproxy_over_limit_total in its metrics says which to raise under [limits]"
	}
	return fault("SUBSCRIBE", escape.Error(err).Error(), fix)
}
