package doctor

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/enumeration"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// A walk follows the unicast path to one domain. Steps leave in it what later
// ones need.
type walk struct {
	Options
	proxy  *proxy // nil on a client
	domain wire.Name
	// optional is set if clients have another way to the services, so that a
	// path that was never set up is no fault.
	optional bool

	resolverIsNamed bool // by the user
	resolver        *pushclient.Client
	services        []catalog.Service // on a client
	server          pushclient.Server
}

// runAll gives one section, in which findings name their domain if there are several.
func runAll(ctx context.Context, walks []*walk) section {
	var domains []string
	var all []finding
	for i, findings := range inParallel(walks, func(w *walk) []finding { return w.run(ctx) }) {
		domains = append(domains, catalog.Display(walks[i].domain))
		subject := domains[i]
		if p := walks[i].proxy; p != nil {
			subject = p.plan.Title(walks[i].domain)
		}
		for _, f := range findings {
			if len(walks) > 1 {
				f.what += " (" + them + ")"
			}
			all = append(all, f.about(subject))
		}
	}
	return section{"by DNS, in " + few(domains), all}
}

func (w *walk) run(ctx context.Context) []finding {
	risks := make(chan error, 1)
	w.Client.Warn = func(risk error) {
		select {
		case risks <- risk:
		default: // each step's client finds the same
		}
	}
	w.connect()
	defer func() { w.resolver.Close() }()
	first := w.forwarding(ctx)
	if first.isFault() && w.optional {
		return []finding{note("unicast", "not walked: the resolver does not serve the domain to this machine, which a mirror or a join does not need")}
	}
	findings := []finding{first}
	if first.grade != gradeOK {
		return findings
	}
	if w.proxy == nil {
		w.services = w.browse(ctx)
	}
	findings = append(findings, w.rebinding(ctx), w.enumeration(ctx))
	for _, step := range []func(context.Context) finding{w.soa, w.pushSRV, w.tls, w.subscribe} {
		f := step(ctx)
		findings = append(findings, f)
		if f.isFault() || f.step == stepPushSRV && f.grade != gradeOK { // each needs the one before
			break
		}
	}
	if len(risks) > 0 {
		findings = append(findings, warning("trust", escape.Error(<-risks).Error(), "pass --server-name or --pin to clients, or sign the zone"))
	}
	return findings
}

// connect applies a change of options.
func (w *walk) connect() {
	if w.resolver != nil {
		w.resolver.Close()
	}
	w.resolver, _ = pushclient.New(w.Client) // Run has tried the pins
}

// remedy names the resolver that is really there.
func (w *walk) remedy(ctx context.Context) string {
	address := firstResolver(w.Client.Resolvers)
	ifaces, _ := ifwatch.List() // without them, only loopback is local
	found := identify(ctx, address, isLocal(ifaces, address.Addr()))
	if w.proxy == nil {
		return found.remedy() + " (the command is for the proxy's machine)"
	}
	return found.remedy()
}

// accessCause is [proxy.accessCause] where there is a proxy to ask.
func (w *walk) accessCause() (finding, bool) {
	if w.proxy == nil {
		return finding{}, false
	}
	return w.proxy.accessCause(w.domain, firstResolver(w.Client.Resolvers), w.resolverIsNamed)
}

func (w *walk) forwarding(ctx context.Context) finding {
	const step = "resolver"
	w.resolverIsNamed = len(w.Client.Resolvers) > 0
	err := w.askBelowDomain(ctx)
	if err != nil && w.switchToOwnResolver(ctx) {
		err = nil
	}
	if cause, found := w.accessCause(); found && (err != nil || len(w.types(ctx)) == 0) {
		if err != nil && cause.isFault() && !w.optional { // the cause masks whether it forwards
			cause.fix += "; if it does not yet forward the domain, " + w.remedy(ctx)
		}
		address := firstResolver(w.Client.Resolvers).Addr()
		if err == nil || isLocal(w.proxy.ifaces, address) {
			return cause
		}
		// A resolver elsewhere may never have heard of the proxy.
	}
	switch {
	case err == nil:
		return ok(step, "forwards the domain")
	case w.optional:
		return fault(step, escape.Error(err).Error(), "")
	case w.proxy == nil:
		return fault(step, escape.Error(err).Error(), w.remedy(ctx)+`; if it is there, the proxy is stopped or a rule hides the domain: run "sdproxy doctor" on its machine`)
	}
	return fault(step, escape.Error(err).Error(), w.remedy(ctx))
}

// askBelowDomain asks for names that only the proxy has. The first is answered at once.
func (w *walk) askBelowDomain(ctx context.Context) error {
	for _, prefix := range []string{"b." + dnssd.EnumerationPrefix, dnssd.TypesPrefix} {
		records, err := w.resolver.Query(ctx, listing(prefix, w.domain))
		if err != nil || len(records) > 0 {
			return err
		}
	}
	return errors.New("the resolver has nothing in the domain")
}

// switchToOwnResolver tries port 53 of this machine, as a router's resolv.conf
// often names its provider's resolver and not the one that its clients use.
func (w *walk) switchToOwnResolver(ctx context.Context) bool {
	if w.proxy == nil || w.resolverIsNamed || len(w.proxy.plan.Addresses()) == 0 {
		return false
	}
	own := w.proxy.plan.Addresses()[0]
	if !isLocal(w.proxy.ifaces, own) {
		return false
	}
	w.Client.Resolvers = []string{netip.AddrPortFrom(own, 53).String()}
	w.connect()
	if w.askBelowDomain(ctx) == nil {
		return true
	}
	w.Client.Resolvers = nil
	w.connect()
	return false
}

// browse lists the domain and resolves its services, as a client would.
func (w *walk) browse(ctx context.Context) []catalog.Service {
	known := answers{}
	for range 4 { // types, lists, SRV records, addresses
		_, open := known.assemble(w.domain)
		results := inParallel(open, func(q wire.Question) []wire.Record {
			ctx, cancel := context.WithTimeout(ctx, 2*askEvery) // the proxy waits long on what is not there
			defer cancel()
			records, _ := w.resolver.Query(ctx, q)
			return records
		})
		for i, q := range open {
			known[q.Fold()] = results[i]
		}
	}
	services, _ := known.assemble(w.domain)
	return services
}

// targets returns what the first few answers to a question point at.
func (w *walk) targets(ctx context.Context, name wire.Name, rrtype uint16) (names []wire.Name) {
	const most = 3
	records, _ := w.resolver.Query(ctx, wire.Question{Name: name, Type: rrtype})
	for _, r := range records[:min(len(records), most)] {
		target, _ := r.Target()
		names = append(names, target)
	}
	return names
}

func (w *walk) types(ctx context.Context) []wire.Name {
	return w.targets(ctx, listing(dnssd.TypesPrefix, w.domain).Name, dns.TypePTR)
}

// rebinding relies on the proxy listing only services that have an address.
func (w *walk) rebinding(ctx context.Context) finding {
	for _, list := range w.types(ctx) {
		for _, instance := range w.targets(ctx, list, dns.TypePTR) {
			if host, isKnown := w.hostOf(ctx, instance); isKnown {
				return w.addressOf(ctx, host)
			}
		}
	}
	return skip("rebind filter", "no service is listed to try it with: the network is quiet, or a rule hides it")
}

// hostOf asks the proxy on this machine where it can. A query for the SRV record
// is a resolve, which has a dozing device removed.
func (w *walk) hostOf(ctx context.Context, instance wire.Name) (host wire.Name, isKnown bool) {
	if w.proxy == nil {
		if hosts := w.targets(ctx, instance, dns.TypeSRV); len(hosts) > 0 {
			return hosts[0], true
		}
		return host, false
	}
	domain, _ := dnssd.DomainOf(instance)
	for _, s := range w.proxy.services[domain.Fold()] {
		if dnssd.Fold(s.Name) == dnssd.Fold(catalog.Display(instance)) && s.Host != "" {
			host, err := wire.ParseName(s.Host)
			return host, err == nil
		}
	}
	return host, false
}

func (w *walk) addressOf(ctx context.Context, host wire.Name) finding {
	const step = "rebind filter"
	for _, rrtype := range []uint16{dns.TypeA, dns.TypeAAAA} {
		if found, _ := w.resolver.Query(ctx, wire.Question{Name: host, Type: rrtype}); len(found) > 0 {
			return ok(step, fmt.Sprintf("%s is %s", catalog.Display(host), found[0].DataText()))
		}
	}
	return fault(step, "the resolver gives no address for "+catalog.Display(host),
		"exempt the hosts' domain from rebind protection (rebind-domain-ok, private-domain): "+w.remedy(ctx))
}

func (w *walk) enumeration(ctx context.Context) finding {
	const step, untold = "enumeration", "clients are not told to browse the domain"
	under := enumeration.SearchDomains()
	if w.proxy != nil {
		under = append(under, w.proxy.config.Enumeration.Domains...)
	}
	domains, _ := enumeration.Ask(ctx, w.resolver, "b", under)
	switch {
	case slices.ContainsFunc(domains, w.domain.Equal):
		return ok(step, "clients are told to browse the domain")
	case w.optional:
		return note(step, untold+", which a mirror makes needless")
	case w.proxy != nil && w.proxy.isLeftOutOfBrowsing(w.domain):
		return note(step, untold+", as enumeration.browse leaves it out")
	case w.proxy == nil && len(w.services) == 0:
		// The proxy names a domain only to those who may see something in it.
		return fault("rules", "the proxy answers for the domain, but neither lists it nor shows this machine anything in it, so a rule probably hides it",
			`run "sdproxy doctor" on the proxy's machine, which names the rule, or else the cause`)
	}
	return fault(step, untold, "list the domain that DHCP hands out in enumeration.domains, or the clients' subnet in enumeration.subnets; then "+w.remedy(ctx))
}

func (p *proxy) isLeftOutOfBrowsing(domain wire.Name) bool {
	chosen := p.config.Enumeration.Browse
	return len(chosen) > 0 && !slices.ContainsFunc(chosen, domain.Equal)
}

func (w *walk) soa(ctx context.Context) finding {
	if soa, _ := w.resolver.Query(ctx, wire.Question{Name: w.domain, Type: dns.TypeSOA}); len(soa) == 0 {
		return fault("SOA", "the resolver withholds the domain's SOA record", "stop it filtering by record type (filterwin2k in dnsmasq)")
	}
	return ok("SOA", "found")
}
