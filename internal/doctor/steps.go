package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	listenFor  = 3500 * time.Millisecond // three queries
	addSnippet = `add the output of "sdproxy resolver-config dnsmasq" (or unbound, or bind) to the resolver and restart it`
)

func listing(prefix string, domain wire.Name) wire.Question {
	name, _ := dnssd.Join(prefix, domain) // the configuration leaves room
	return wire.Question{Name: name, Type: dns.TypePTR}
}

func (w *walk) multicast(ctx context.Context) (string, *fault) {
	if w.link == nil {
		return "", nil
	}
	iface := w.link.State
	if !iface.IsUp() {
		return "", &fault{iface.Name + " is down or does not exist", `bring it up, or correct the link's interface; "ip link" lists them`}
	}
	sockets, err := mdns.Listen(iface.Interface, iface.Addrs)
	if err != nil {
		return "", &fault{err.Error(), "the proxy needs an address and UDP port 5353 on each link"}
	}
	ctx, heard := context.WithTimeout(ctx, listenFor)
	defer heard()
	link := mdns.NewLink(mdns.Limits{})
	link.Watch(wire.Question{Name: dnssd.LocalTypes, Type: dns.TypePTR}, mdns.WatchOptions{})
	go func() {
		for ctx.Err() == nil && link.Stats().Records == 0 {
			time.Sleep(20 * time.Millisecond)
		}
		heard()
	}()
	if err := link.Run(ctx, sockets...); err != nil || link.Stats().Records == 0 {
		return "", &fault{
			"no device on " + iface.Name + " answers",
			"let UDP port 5353 in through the firewall; check that a device is on, and that the switch or access point passes multicast",
		}
	}
	return "devices answer on " + iface.Name, nil
}

func (w *walk) proxy(ctx context.Context) (string, *fault) {
	switch {
	case w.Running != nil:
		return w.runningProxy(ctx)
	case w.isShared():
		return "", &fault{"no proxy that this user can reach is running here", `start it with "sdproxy serve", and read its log`}
	}
	if w.Plan == nil || !w.Plan.DNSAddress(w.Config).IsValid() {
		return "", nil
	}
	address := w.Plan.DNSAddress(w.Config).String()
	direct, _ := pushclient.New(pushclient.Options{Resolvers: []string{address}}) // no pin to be wrong
	defer direct.Close()
	soa, err := direct.Query(ctx, wire.Question{Name: w.domain, Type: dns.TypeSOA})
	if _, refused := errors.AsType[*pushclient.RefusedError](err); refused || err == nil && len(soa) == 0 {
		return "", &fault{address + " does not serve the domain to this machine", `reload the proxy with SIGHUP, and check "allow" and that the port is the proxy's`}
	} else if err != nil {
		return "", &fault{err.Error(), `start it with "sdproxy serve", and read its log`}
	}
	return "answers at " + address, nil
}

func (w *walk) forwarding(ctx context.Context) (string, *fault) {
	// Only the proxy has the names below a domain, and this one is answered at once.
	own := listing("b."+dnssd.EnumerationPrefix, w.domain)
	records, err := w.resolver.Query(ctx, own)
	if len(records) == 0 && err == nil {
		records, err = w.resolver.Query(ctx, listing(dnssd.TypesPrefix, w.domain))
	}
	if len(records) == 0 {
		what := "the resolver has nothing in the domain"
		if err != nil {
			what = err.Error()
		}
		if w.isShared() {
			return "", &fault{what, addSnippet + "; " + resolversAndShares}
		}
		return "", &fault{what, addSnippet + "; if it is there, a rule must match the resolver's address"}
	}
	return "forwards the domain", nil
}

// targets returns what the first few answers to a question point at.
func (w *walk) targets(ctx context.Context, name wire.Name, rrtype uint16) (names []wire.Name) {
	const few = 3
	records, _ := w.resolver.Query(ctx, wire.Question{Name: name, Type: rrtype})
	for _, r := range records[:min(len(records), few)] {
		target, _ := r.Target()
		names = append(names, target)
	}
	return names
}

// rebinding relies on the proxy listing only services that have an address.
func (w *walk) rebinding(ctx context.Context) (string, *fault) {
	for _, list := range w.targets(ctx, listing(dnssd.TypesPrefix, w.domain).Name, dns.TypePTR) {
		for _, instance := range w.targets(ctx, list, dns.TypePTR) {
			if hosts := w.targets(ctx, instance, dns.TypeSRV); len(hosts) > 0 {
				return w.addressOf(ctx, hosts[0])
			}
		}
	}
	return "", nil
}

func (w *walk) addressOf(ctx context.Context, host wire.Name) (string, *fault) {
	v4, _ := w.resolver.Query(ctx, wire.Question{Name: host, Type: dns.TypeA})
	v6, _ := w.resolver.Query(ctx, wire.Question{Name: host, Type: dns.TypeAAAA})
	if found := slices.Concat(v4, v6); len(found) > 0 {
		return fmt.Sprintf("%s is %s", catalog.Display(host), found[0].DataText()), nil
	}
	return "", &fault{
		"the resolver gives no address for " + catalog.Display(host),
		"exempt the hosts' domain from rebind protection (rebind-domain-ok, private-domain): " + addSnippet,
	}
}

func (w *walk) enumeration(ctx context.Context) (string, *fault) {
	under := catalog.SearchDomains()
	if w.Config != nil {
		under = append(under, w.Config.Enumeration.Domains...)
	}
	domains, _ := catalog.Enumerate(ctx, w.resolver, "b", under)
	if !slices.ContainsFunc(domains, w.domain.Equal) {
		return "", &fault{
			"clients are not told to browse the domain",
			"list the domain that DHCP hands out in enumeration.domains, or the clients' subnet in enumeration.subnets; then " + addSnippet,
		}
	}
	return "clients are told to browse the domain", nil
}

func (w *walk) soa(ctx context.Context) (string, *fault) {
	if soa, _ := w.resolver.Query(ctx, wire.Question{Name: w.domain, Type: dns.TypeSOA}); len(soa) == 0 {
		return "", &fault{"the resolver withholds the domain's SOA record", "stop it filtering by record type (filterwin2k in dnsmasq)"}
	}
	return "found", nil
}

func (w *walk) pushSRV(ctx context.Context) (string, *fault) {
	servers, err := w.resolver.Discover(ctx, w.domain)
	switch {
	case errors.Is(err, pushclient.ErrNoPushServer):
		return "", &fault{err.Error(), "set listen.tls, and stop the resolver filtering SRV records"}
	case err != nil:
		return "", &fault{err.Error(), "the resolver must know the proxy's hostname: " + addSnippet}
	}
	w.server = servers[0]
	address, _ := netip.ParseAddrPort(w.server.Addresses[0])
	if address.Addr().IsLoopback() && (w.link == nil || !slices.ContainsFunc(w.link.State.Subnets(), func(p netip.Prefix) bool { return p.Addr().IsLoopback() })) {
		return "", &fault{w.server.Name + " is a loopback address", `set "addresses" to the proxy's own, or ` + addSnippet}
	}
	return w.server.Name + " at " + strings.Join(w.server.Addresses, ", "), nil
}

func (w *walk) tls(ctx context.Context) (string, *fault) {
	if w.lacksClientCertificate() {
		return "", nil
	}
	// A query over TLS also shows a refused client certificate, which in TLS 1.3
	// the handshake does not.
	var err error
	for _, address := range w.server.Addresses {
		options := w.Client
		options.Server, options.Resolvers, options.TLS = address, nil, w.Client.TLS.Clone()
		options.TLS.ServerName = cmp.Or(options.TLS.ServerName, w.server.Name)
		options.TLS.InsecureSkipVerify = options.TLS.InsecureSkipVerify || options.DANE // the next step checks that
		client, _ := pushclient.New(options)                                            // the pins have been read once
		_, err = client.Query(ctx, wire.Question{Name: w.domain, Type: dns.TypeSOA})
		client.Close()
		if _, refused := errors.AsType[*pushclient.RefusedError](err); err == nil || refused {
			return "connected to " + address, nil
		}
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return "", &fault{err.Error(), "pass --pin with the pin from the proxy's log, or give the proxy a certificate that clients trust (tls.cert)"}
	}
	return "", &fault{err.Error(), `let the port in through the firewall; check "allow", and tls.client_ca against --cert`}
}

func (w *walk) subscribe(ctx context.Context) (string, *fault) {
	if w.lacksClientCertificate() {
		return w.subscribeAsOperator(ctx)
	}
	return w.subscribeWith(ctx, w.resolver)
}

func (w *walk) subscribeWith(ctx context.Context, client *pushclient.Client) (string, *fault) {
	events := make(chan pushclient.Event, 1)
	defer client.Subscribe(listing(dnssd.TypesPrefix, w.domain), func(e pushclient.Event) {
		select {
		case events <- e:
		default:
		}
	}).Close()
	select {
	case <-ctx.Done():
		return "", nil
	case e := <-events:
		if e.State == pushclient.Live {
			return "accepted", nil
		}
		fix := "the SRV record must name the proxy's own TLS port (push.port), with nothing in between"
		if refused, ok := errors.AsType[*pushclient.RefusedError](e.Err); ok && refused.Rcode == dns.RcodeServerFailure {
			fix = "the proxy is over a limit; sdproxy_over_limit_total in its metrics says which to raise under [limits]"
		}
		return "", &fault{e.Err.Error(), fix}
	}
}
