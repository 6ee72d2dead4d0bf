package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

func titleOf(f plan.Feed) string {
	kind := "mirror"
	if f.Shared {
		kind = "share"
	}
	return fmt.Sprintf("%s from %s to %s (%s)", kind, f.Source, wire.Printable(f.Target), f.What)
}

// examineFeed follows a share or mirror from its source to its target.
func (p *proxy) examineFeed(ctx context.Context, f plan.Feed) section {
	var findings []finding
	for _, z := range p.zonesOf(f.From) {
		findings = append(findings, p.judgeSource(z.Domain)...)
	}
	passed, verdicts := p.judgeRules(f)
	target := p.judgeInterface("target", f.Target)
	findings = append(append(findings, verdicts...), target)
	switch {
	case target.isFault():
	case !f.Multicast:
		findings = append(findings, p.judgeListeners(f.Target))
	case len(passed) > 0:
		findings = append(findings, p.examineCopies(ctx, f, passed))
	}
	return section{titleOf(f), findings}
}

func (p *proxy) grant(rules []bridge.Rule, client lookup.Client) *access.Grant {
	var converted []access.Rule
	for _, r := range rules {
		converted = append(converted, access.Rule(r))
	}
	grant := p.plan.Gate.Machine.Decide(converted, client)
	return &grant
}

func wants(f plan.Feed, serviceType string) bool {
	return slices.Contains(f.Types, serviceType) || slices.Contains(f.Types, dnssd.AllTypes) && !dnssd.StaysOnLink(serviceType)
}

// isBarred reports whether a grant lets nothing of a feed through, whatever devices there are.
func isBarred(f plan.Feed, grant *access.Grant) bool {
	if grant.IsNothing() {
		return true
	}
	mayPass := func(serviceType string) bool {
		return serviceType == dnssd.AllTypes || grant.ShowsService(serviceType, "")
	}
	return len(f.Hosts) == 0 && len(f.Types) > 0 && !slices.ContainsFunc(f.Types, mayPass)
}

// A sorting is the services of a feed's source, by their fate.
type sorting struct {
	passed   []service
	unusable []service
	filtered []service // left out by the share or mirror itself
	hidden   []service // by a rule
	// barred is set if the rules leave the feed nothing in any zone.
	barred bool
	// causes name the rules that hide something.
	causes []string
}

func (p *proxy) sort(f plan.Feed) (s sorting) {
	client := lookup.Client{Role: lookup.WholeLink, Interface: f.Target}
	zones := p.zonesOf(f.From)
	s.barred = len(zones) > 0
	for _, z := range zones {
		if l, isLink := p.linkOf(z.Domain); isLink && f.Multicast && l.Interface == f.Target {
			s.barred = s.barred && len(zones) > 1
			continue // a merge's member on the target itself needs no copy
		}
		grant := p.grant(z.Rules, client)
		shares := p.grant(slices.DeleteFunc(slices.Clone(z.Rules), func(r bridge.Rule) bool { return !r.Shared }), client)
		hiddenBefore := len(s.hidden)
		for _, found := range p.surveys[z.Domain.Fold()].services {
			switch {
			case !wants(f, found.serviceType), f.Shared && !shares.ShowsService(found.serviceType, found.instance):
				s.filtered = append(s.filtered, found)
			case !grant.ShowsService(found.serviceType, found.instance):
				s.hidden = append(s.hidden, found)
			case found.unusable != "":
				s.unusable = append(s.unusable, found)
			default:
				s.passed = append(s.passed, found)
			}
		}
		barred := isBarred(f, grant)
		if barred || len(s.hidden) > hiddenBefore {
			s.causes = append(s.causes, p.ruleFor(z, client, wire.Printable(f.Target)))
		}
		s.barred = s.barred && barred
	}
	return s
}

// ruleFor names the rule of a zone that applies to a client, and quotes them all.
func (p *proxy) ruleFor(z bridge.Zone, client lookup.Client, who string) string {
	source := p.nameOf(z.Domain)
	cause := fmt.Sprintf("no rule or share of %s lets %s in", source, who)
	for i, r := range z.Rules { // those of shares come last
		unfiltered := []bridge.Rule{{Clients: r.Clients, Interfaces: r.Interfaces}}
		if !r.Shared && !p.grant(unfiltered, client).IsNothing() {
			cause = fmt.Sprintf("rule %d of %s applies to %s", i+1, source, who)
			break
		}
	}
	sights := slices.DeleteFunc(p.plan.Sights(p.config), func(line string) bool {
		return !strings.HasSuffix(line, " on "+source) && !strings.Contains(line, " on "+source+" (")
	})
	return cause + " (" + strings.Join(sights, "; ") + ")"
}

// judgeRules returns the services that a feed's target ought to see.
func (p *proxy) judgeRules(f plan.Feed) (passed []service, findings []finding) {
	s, target := p.sort(f), wire.Printable(f.Target)
	causes := strings.Join(s.causes, "; ")
	changeRule := "change the rule so that " + target + " may see them"
	if !f.Shared {
		changeRule += ", or use a [[share]] in place of the mirror"
	}
	switch {
	case len(p.zonesOf(f.From)) == 0:
		findings = append(findings, fault("multicast", "no interface has the domain "+catalog.Display(f.From), `create the interface, or correct "from"`))
	case s.barred:
		findings = append(findings, fault("rules", "leave it empty: "+causes, changeRule))
	case len(s.hidden) > 0 && len(s.passed) == 0:
		findings = append(findings, fault("rules", "leave it empty by hiding "+namesOf(s.hidden)+": "+causes, changeRule))
	case len(s.hidden) > 0:
		findings = append(findings, note("rules", "hide "+namesOf(s.hidden)+": "+causes))
	case len(s.passed) > 0:
		findings = append(findings, ok("rules", target+" may see "+namesOf(s.passed)))
	}
	if len(s.filtered) > 0 {
		what := fmt.Sprintf("takes only %s, and so not %s", f.What, namesOf(s.filtered))
		if len(s.passed)+len(s.hidden)+len(s.unusable) == 0 {
			findings = append(findings, warning("filter", "leaves it empty: it "+what, `switch on a device of that kind, or widen "services" or "instances"`))
		} else {
			findings = append(findings, note("filter", what))
		}
	}
	if len(s.unusable) > 0 {
		what := fmt.Sprintf("nobody is shown %s; for %s, %s", namesOf(s.unusable), s.unusable[0], s.unusable[0].unusable)
		findings = append(findings, warning("devices", what, "check the device's network settings, and that it gets an address by DHCP"))
	}
	return s.passed, findings
}

// judgeListeners is for a target without multicast, which only DNS and Push reach.
func (p *proxy) judgeListeners(target string) finding {
	name := wire.Printable(target)
	switch {
	case slices.Contains(p.plan.Gate.Deny.Interfaces, target):
		return fault("unicast", name+` has no multicast, and "deny" refuses its clients`, `remove it from "deny"`)
	case !p.running.DNS.IsValid() && !p.running.TLS.IsValid():
		return fault("unicast", name+" has no multicast, and the proxy has no listener", "set listen.dns")
	}
	return note("unicast", name+" is served by DNS and Push only; run \"sdproxy doctor\" on one of its clients")
}

// copyJSON is an item of /api/v1/mirrors.
type copyJSON struct {
	Interface string `json:"interface"`
	Source    string `json:"source"`
	Local     string `json:"local"` // empty while held back
}

// describe names the copied service, and the copy too if clients see another name.
func (c copyJSON) describe(source service) string {
	name, _ := wire.ParseName(c.Local)
	listed, isService := serviceNamed(name, dnssd.Local)
	if !isService || listed.instance == source.instance {
		return source.String()
	}
	return source.String() + " as " + listed.String()
}

// examineCopies asks on the target as a client would, since a mirror of all
// types copies only those that are wanted, and waits for a copy.
func (p *proxy) examineCopies(ctx context.Context, f plan.Feed, passed []service) finding {
	iface, _ := p.iface(f.Target)
	asker, err := openProbe(iface)
	if err != nil {
		return skip("mirror", wire.Printable(err.Error()))
	}
	defer asker.close()
	var questions []wire.Question
	for _, s := range passed {
		if q := listing(s.serviceType, dnssd.Local); !slices.Contains(questions, q) && len(questions) < 8 {
			questions = append(questions, q)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var copies []copyJSON
	for {
		var latest []copyJSON
		if p.get(ctx, "/api/v1/mirrors", &latest) == nil {
			copies = latest
		}
		verdict := p.judgeCopies(f, copies)
		if verdict.grade == gradeOK {
			return verdict
		}
		asker.ask(questions)
		if !pause(ctx, askEvery) {
			return verdict
		}
	}
}

func (p *proxy) judgeCopies(f plan.Feed, copies []copyJSON) finding {
	var published, held []string
	for _, c := range copies {
		source, err := wire.ParseName(c.Source)
		domain, _ := dnssd.DomainOf(source)
		s, isService := serviceNamed(source, domain)
		switch {
		case err != nil || c.Interface != f.Target || !isService:
		case !p.carries(f, domain) || !wants(f, s.serviceType):
		case c.Local == "":
			held = append(held, s.String())
		default:
			published = append(published, c.describe(s))
		}
	}
	target := wire.Printable(f.Target)
	switch {
	case len(published) > 0:
		return ok("mirror", "offers "+few(published)+" on "+target)
	case len(held) > 0:
		return warning("mirror", "holds back "+few(held)+", as a device on "+target+" has the name", "rename one of them, unless it is one device on both networks")
	}
	// The source's devices may be slow, or gone by now, so this proves no fault.
	return warning("mirror", "offers nothing on "+target+" yet", "run this again; if it stays so, the proxy's log and status page say why")
}
