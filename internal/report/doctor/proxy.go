package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"reflect"
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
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

	hearings map[string]hearing // by interface
	knocks   map[string]knock   // by tunnel
	// The rest is what the proxy says.
	services map[wire.Name][]status.Service // by folded domain
	copies   map[copyKey]string             // their names, which are empty while held back
}

// A copyKey is a target, and the folded name of what is copied there.
type copyKey struct{ iface, source string }

func examineProxy(ctx context.Context, r *report, o Options, ifaces []ifwatch.Interface) {
	cfg := o.Running.Config.Config
	p := &proxy{running: o.Running, config: cfg, plan: plan.MakeWithOffers(cfg, ifaces, o.Running.Offers), ifaces: ifaces}
	r.print(ctx, section{"this machine", p.judgeItself(o.Expected)})

	domains, feeds := domainsOf(p.plan), p.plan.Feeds
	if !o.Domain.IsRoot() {
		domains = []wire.Name{o.Domain}
		feeds = slices.DeleteFunc(slices.Clone(feeds), func(f plan.Feed) bool {
			return !p.plan.Includes(f.From, o.Domain) && !p.plan.Includes(o.Domain, f.From)
		})
	}
	zones := p.zonesOf(domains...)
	var sources []string
	for _, z := range zones {
		if l, isLink := p.linkOf(z.Domain); isLink {
			sources = append(sources, l.Interface)
		}
	}
	err := p.gather(ctx, sources, feeds)
	var problems []status.Problem
	unanswered := errors.Join(err, p.get(ctx, "/api/v1/problems", &problems))
	r.print(ctx, section{"what the proxy reports", judgeProblems(p.withoutNeedlessNotes(problems), unanswered)})
	joins := slices.DeleteFunc(slices.Clone(p.plan.Joins), func(j plan.Join) bool { return !o.Domain.IsRoot() && !o.Domain.Within(j.Domain()) })
	r.print(ctx, inParallel(joins, func(j plan.Join) section { return p.walkJoin(ctx, j, problems) })...)
	r.print(ctx, section{"networks", slices.Concat(p.judgeNetworks(sources, feeds), p.examineSSDP(ctx), p.examineSets(ctx))})
	r.print(ctx, examineDeclared(ctx, p.plan, o.Domain)...)
	if err == nil {
		var devices, shares []finding
		for _, z := range zones {
			devices, shares = append(devices, p.judgeDevices(z.Domain)...), append(shares, p.judgeFeeds(ctx, z.Domain)...)
		}
		r.print(ctx, section{"devices", devices}, section{"shares and mirrors", shares})
	}
	var walks []*walk
	for _, domain := range domains {
		if p.plan.JoinOf(domain) != "" {
			continue // no resolver is meant to know it
		}
		walks = append(walks, &walk{Options: o, proxy: p, domain: domain, optional: len(o.Client.Resolvers) == 0 && !p.needsResolver(domain)})
	}
	r.print(ctx, runAll(ctx, walks))
}

func (p *proxy) judgeItself(expected *config.Config) []finding {
	if p.running.IsJoin() {
		return []finding{ok("join", p.config.Joins[0].Name+" is running")}
	}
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
	if lacking := lacks(p.plan, plan.Make(expected, p.ifaces)); len(lacking) > 0 {
		findings = append(findings, fault("configuration", "the running proxy has another, which lacks "+few(lacking),
			"reload it with SIGHUP and read its log; what follows is about the running one"))
	}
	return findings
}

// lacks names what is expected and not served, each in brackets.
func lacks(served, expected *plan.Plan) (lacking []string) {
	present := summarise(served)
	for _, line := range summarise(expected) {
		if !slices.Contains(present, line) {
			lacking = append(lacking, "["+line+"]")
		}
	}
	written := func(z bridge.Zone) []bridge.Rule {
		return slices.DeleteFunc(append([]bridge.Rule{}, z.Rules...), func(r bridge.Rule) bool { return r.Shared })
	}
	for _, z := range expected.Bridge.Zones {
		differs := func(other bridge.Zone) bool {
			return other.Domain.Equal(z.Domain) && (!reflect.DeepEqual(written(z), written(other)) || len(z.Rules) == 0 && len(other.Rules) > 0)
		}
		if slices.ContainsFunc(served.Bridge.Zones, differs) {
			lacking = append(lacking, "[these rules for "+catalog.Display(z.Domain)+"]")
		}
	}
	return lacking
}

func summarise(p *plan.Plan) (lines []string) {
	for _, f := range p.Feeds {
		lines = append(lines, fmt.Sprintf("%s from %s to %s", f.What, f.Source, wire.Printable(f.Target)))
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

// zonesOf returns the zones of domains, and those that they merge.
func (p *proxy) zonesOf(domains ...wire.Name) []bridge.Zone {
	return slices.DeleteFunc(slices.Clone(p.plan.Bridge.Zones), func(z bridge.Zone) bool {
		return !slices.ContainsFunc(domains, func(domain wire.Name) bool { return p.plan.Includes(domain, z.Domain) })
	})
}

func (p *proxy) linkOf(domain wire.Name) (plan.Link, bool) {
	for _, l := range p.plan.Published() {
		if l.Domain.Equal(domain) {
			return l, true
		}
	}
	return plan.Link{}, false
}

// needsResolver reports whether clients depend on a resolver for a domain. With
// shares or mirrors they may well do without, unless it is shared with loopback,
// which is done for a resolver's sake.
func (p *proxy) needsResolver(domain wire.Name) bool {
	return len(p.plan.Feeds) == 0 || slices.ContainsFunc(p.plan.Feeds, func(f plan.Feed) bool {
		isLoopback := func(iface ifwatch.Interface) bool { return iface.Name == f.Target && iface.Flags&net.FlagLoopback != 0 }
		return slices.ContainsFunc(p.ifaces, isLoopback) && p.plan.Includes(f.From, domain)
	})
}
