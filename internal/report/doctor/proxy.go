package doctor

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"slices"
	"sync"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/internal/system/local"
	"github.com/sdproxy/sdproxy/wire"
)

// A proxy is the one on this machine, and the evidence on it.
type proxy struct {
	running *local.Proxy
	config  *config.Config
	plan    *plan.Plan
	ifaces  []ifwatch.Interface

	links    []status.LinkJSON
	hearings map[string]hearing   // by interface
	surveys  map[wire.Name]survey // by folded domain
}

func examineProxy(ctx context.Context, r *report, o Options, ifaces []ifwatch.Interface) {
	cfg := o.Running.Config.Config
	p := &proxy{running: o.Running, config: cfg, plan: plan.Make(cfg, ifaces), ifaces: ifaces}
	r.print(ctx, section{"this machine", p.judgeItself(o.Expected)})
	_ = p.get(ctx, "/api/v1/links", &p.links) // the probes find the same problems
	for _, l := range p.links {
		for _, reflector := range l.Reflectors {
			r.warn(status.ReflectorWarning(wire.Printable(l.Interface), reflector))
		}
	}

	domains, feeds := domainsOf(p.plan), p.plan.Feeds
	if !o.Domain.IsRoot() {
		domains = []wire.Name{o.Domain}
		feeds = slices.DeleteFunc(slices.Clone(feeds), func(f plan.Feed) bool { return !p.carries(f, o.Domain) })
	}
	r.print(ctx, examineDeclared(ctx, p.plan, o.Domain)...)
	p.gather(ctx, domains, feeds)
	r.print(ctx, inParallel(feeds, func(f plan.Feed) section { return p.examineFeed(ctx, f) })...)
	r.print(ctx, inParallel(domains, func(domain wire.Name) section { return p.examineDomain(ctx, o, domain) })...)

	advice := section{title: "the configuration"}
	for _, text := range slices.Concat(p.plan.Warnings, p.plan.Advice(cfg)) {
		advice.findings = append(advice.findings, note("advice", text))
	}
	r.print(ctx, advice)
}

func (p *proxy) get(ctx context.Context, route string, into any) error {
	body, err := local.Get(ctx, p.running.DialStatus, route)
	if err != nil {
		return err
	}
	return json.Unmarshal(body, into)
}

func (p *proxy) judgeItself(expected *config.Config) []finding {
	what := "is running"
	if p.running.DNS.IsValid() {
		what += ", DNS on " + p.running.DNS.String()
	}
	if p.running.TLS.IsValid() {
		what += ", DNS Push on " + p.running.TLS.String()
	}
	findings := []finding{ok("proxy", what)}
	if len(domainsOf(p.plan)) == 0 {
		findings = append(findings, warning("configuration", "nothing is shared or published", "add a [[share]] and reload the proxy"))
	}
	if expected == nil {
		return findings
	}
	served := summarise(p.config, p.plan)
	lacking := slices.DeleteFunc(summarise(expected, plan.Make(expected, p.ifaces)), func(line string) bool { return slices.Contains(served, line) })
	if len(lacking) > 0 {
		findings = append(findings, fault("configuration", "the running proxy has another, which lacks "+few(bracketed(lacking)),
			"reload it with SIGHUP and read its log; what follows is about the running one"))
	}
	return findings
}

// bracketed keeps lines apart that have commas of their own.
func bracketed(lines []string) (marked []string) {
	for _, line := range lines {
		marked = append(marked, "["+line+"]")
	}
	return marked
}

// summarise says in lines what a configuration serves to whom.
func summarise(cfg *config.Config, p *plan.Plan) []string {
	lines := p.Sights(cfg)
	for _, f := range p.Feeds {
		if !f.Shared {
			lines = append(lines, titleOf(f))
		}
	}
	for _, domain := range domainsOf(p) {
		lines = append(lines, "the domain "+catalog.Display(domain))
	}
	for _, d := range p.Declared {
		for _, e := range d.Entries {
			lines = append(lines, status.DescribeEntry(e)+" in "+catalog.Display(d.Domain))
		}
	}
	return lines
}

func domainsOf(p *plan.Plan) (domains []wire.Name) {
	for _, z := range p.Bridge.Zones {
		domains = append(domains, z.Domain)
	}
	for _, m := range p.Bridge.Merges {
		domains = append(domains, m.Domain)
	}
	return domains
}

// zonesOf returns a domain's zone, or those that it merges.
func (p *proxy) zonesOf(domain wire.Name) []bridge.Zone {
	members := []wire.Name{domain}
	for _, m := range p.plan.Bridge.Merges {
		if m.Domain.Equal(domain) {
			members = m.From
		}
	}
	return slices.DeleteFunc(slices.Clone(p.plan.Bridge.Zones), func(z bridge.Zone) bool { return !slices.ContainsFunc(members, z.Domain.Equal) })
}

func (p *proxy) carries(f plan.Feed, domain wire.Name) bool {
	return f.From.Equal(domain) || slices.ContainsFunc(p.zonesOf(f.From), func(z bridge.Zone) bool { return z.Domain.Equal(domain) })
}

func (p *proxy) linkOf(domain wire.Name) (plan.Link, bool) {
	for _, l := range p.plan.Published() {
		if l.Domain.Equal(domain) {
			return l, true
		}
	}
	return plan.Link{}, false
}

func (p *proxy) iface(name string) (ifwatch.Interface, bool) {
	for _, iface := range p.ifaces {
		if iface.Name == name {
			return iface, true
		}
	}
	return ifwatch.Interface{}, false
}

// gather listens on the interfaces while the proxy lists the zones.
func (p *proxy) gather(ctx context.Context, domains []wire.Name, feeds []plan.Feed) {
	types, needed := slices.Clone(printerTypes), map[string]bool{}
	domains = slices.Clone(domains)
	for _, f := range feeds {
		types, domains = append(types, f.Types...), append(domains, f.From)
		needed[f.Target] = needed[f.Target] || f.Multicast
	}
	slices.Sort(types)
	types = slices.DeleteFunc(slices.Compact(types), func(t string) bool { return t == dnssd.AllTypes })

	var zones []wire.Name
	for _, domain := range domains {
		for _, z := range p.zonesOf(domain) {
			if !slices.Contains(zones, z.Domain) {
				zones = append(zones, z.Domain)
			}
			if l, isLink := p.linkOf(z.Domain); isLink {
				needed[l.Interface] = true
			}
		}
	}
	ifaces := slices.DeleteFunc(slices.Clone(p.ifaces), func(iface ifwatch.Interface) bool { return !needed[iface.Name] || !iface.IsUp() })

	var surveying sync.WaitGroup
	surveying.Go(func() { p.surveys = p.survey(ctx, zones, types) })
	// The proxy may have backed off, but it overhears the answers to these.
	askTypes := func(answers) []wire.Question { return []wire.Question{listing(dnssd.TypesPrefix, dnssd.Local)} }
	hearings := inParallel(ifaces, func(iface ifwatch.Interface) hearing {
		h, _ := listen(ctx, iface, askTypes)
		return h
	})
	p.hearings = map[string]hearing{}
	for i, iface := range ifaces {
		p.hearings[iface.Name] = hearings[i]
	}
	surveying.Wait()
}

// judgeInterface says whether an interface is there and, if it was listened on,
// whether it passes mDNS.
func (p *proxy) judgeInterface(step, name string) finding {
	iface, exists := p.iface(name)
	printable := wire.Printable(name)
	switch {
	case !exists:
		return fault(step, "there is no interface "+printable, `create it, or correct the configuration; "ip link" lists the interfaces`)
	case !iface.IsUp():
		return fault(step, printable+" is down", "bring it up, and check its cable")
	}
	for _, l := range p.links {
		if l.Interface == name && l.Problem != "" {
			return fault(step, "the proxy cannot use "+printable+": "+wire.Printable(l.Problem), "it tries again when the interface changes; its log has more")
		}
	}
	if h, listened := p.hearings[name]; listened {
		return h.judge(step, printable)
	}
	return ok(step, printable+" is up")
}

// judgeSource says whether the proxy hears the devices of a zone.
func (p *proxy) judgeSource(domain wire.Name) (findings []finding) {
	if l, isLink := p.linkOf(domain); isLink {
		findings = append(findings, p.judgeInterface("multicast", l.Interface))
	}
	s, name := p.surveys[domain.Fold()], p.nameOf(domain)
	switch {
	case s.problem != "":
		findings = append(findings, fault("remote", name+": "+s.problem, "check the [[remote]] and the proxy that it names"))
	case s.err != nil:
		findings = append(findings, refusedSubscription(s.err))
	case len(s.services) > 0:
		findings = append(findings, ok("devices", name+" has "+namesOf(s.services)))
	case p.isOnlyDeclared(domain):
		findings = append(findings, note("devices", name+" lists nothing, as none of its printers and services has answered the proxy"))
	case !hasFault(findings):
		findings = append(findings, note("devices", fmt.Sprintf(
			"%s is quiet: no device offers a service; if one should, check that it is on, and that the switch or access point passes multicast", name)))
	}
	return findings
}

func (p *proxy) isOnlyDeclared(domain wire.Name) bool {
	return slices.ContainsFunc(p.plan.Declared, func(d plan.Declared) bool { return !d.OnLink && d.Domain.Equal(domain) })
}

// nameOf returns what the user calls a domain.
func (p *proxy) nameOf(domain wire.Name) string {
	if l, isLink := p.linkOf(domain); isLink {
		return wire.Printable(l.Interface)
	}
	return catalog.Display(domain)
}

// examineDomain covers the source if no feed has, and the unicast path.
func (p *proxy) examineDomain(ctx context.Context, o Options, domain wire.Name) section {
	s := section{title: catalog.Display(domain)}
	_, isZone := p.surveys[domain.Fold()]
	if isZone && !slices.ContainsFunc(p.plan.Feeds, func(f plan.Feed) bool { return p.carries(f, domain) }) {
		s.findings = p.judgeSource(domain)
	}
	if !o.isToldWhatToTrust() && p.running.Pin != "" {
		o.Client.Pins = []string{p.running.Pin}
	}
	w := &walk{Options: o, proxy: p, domain: domain}
	w.optional = len(o.Client.Resolvers) == 0 && !p.needsResolver(domain)
	s.findings = append(s.findings, w.run(ctx)...)
	return s
}

// needsResolver reports whether clients depend on a resolver for a domain. With
// shares or mirrors they may well do without, unless it is shared with loopback,
// which is done for a resolver's sake.
func (p *proxy) needsResolver(domain wire.Name) bool {
	return len(p.plan.Feeds) == 0 || slices.ContainsFunc(p.plan.Feeds, func(f plan.Feed) bool {
		target, _ := p.iface(f.Target)
		return target.Flags&net.FlagLoopback != 0 && p.carries(f, domain)
	})
}
