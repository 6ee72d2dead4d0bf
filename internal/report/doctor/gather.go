package doctor

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/internal/system/local"
	"github.com/sdproxy/sdproxy/wire"
)

// firstCopies is how long a proxy that has just started takes to find devices
// and to claim their names.
const firstCopies = 3 * time.Second

func (p *proxy) get(ctx context.Context, route string, into any) error {
	body, err := local.Get(ctx, p.running.DialStatus, route)
	if err != nil {
		return fmt.Errorf("%s: %w", route, err)
	}
	return json.Unmarshal(body, into)
}

// gather listens on the interfaces while the proxy browses. The copies are read
// before either, since any question may find a device and so have it copied.
func (p *proxy) gather(ctx context.Context, sources []string, feeds []plan.Feed) error {
	err := p.readCopies(ctx)
	_ = p.readServices(ctx) // the first look starts the browse
	ifaces := slices.DeleteFunc(slices.Clone(p.ifaces), func(iface ifwatch.Interface) bool {
		isTarget := slices.ContainsFunc(feeds, func(f plan.Feed) bool { return f.Multicast && f.Target == iface.Name })
		isUsable := iface.IsUp() && len(iface.Addrs) > 0
		return !isUsable || !isTarget && !slices.Contains(sources, iface.Name)
	})
	p.hearings = map[string]hearing{}
	for i, h := range inParallel(ifaces, func(iface ifwatch.Interface) hearing { return p.hear(ctx, iface) }) {
		p.hearings[ifaces[i].Name] = h
	}
	err = errors.Join(err, p.knockOnTunnels(ctx, feeds))
	if len(ifaces) == 0 {
		pause(ctx, askEvery) // for remotes and declared printers
	}
	return errors.Join(err, p.readServices(ctx))
}

// hear asks for the types, and the proxy overhears the answers. It asks for
// printers only once, as repeated questions in vain put a device in doubt (RFC
// 6762 §10.5), and not where a mirror would take that for a client's interest.
func (p *proxy) hear(ctx context.Context, iface ifwatch.Interface) hearing {
	types := []wire.Question{listing(dnssd.TypesPrefix, dnssd.Local)}
	first := firstLists(dnssd.Local)
	if len(p.plan.FeedsTo(iface.Name)) > 0 {
		first = types
	}
	rounds := [][]wire.Question{first, types, types}
	return listen(ctx, iface, len(rounds), func(round int, _ answers) []wire.Question { return rounds[round] })
}

func (p *proxy) readCopies(ctx context.Context) error {
	var summary struct {
		Started time.Time `json:"started"`
	}
	if len(p.plan.Bridge.Mirrored) > 0 && p.get(ctx, "/api/v1/status", &summary) == nil {
		pause(ctx, min(firstCopies, firstCopies-time.Since(summary.Started)))
	}
	var copies []struct {
		Interface string `json:"interface"`
		Source    string `json:"source"`
		Local     string `json:"local"`
	}
	err := p.get(ctx, "/api/v1/mirrors", &copies)
	p.copies = map[copyKey]string{}
	for _, c := range copies {
		p.copies[copyKey{c.Interface, dnssd.Fold(c.Source)}] = c.Local
	}
	return err
}

func (p *proxy) readServices(ctx context.Context) error {
	var services []status.Service
	err := p.get(ctx, "/api/v1/services", &services)
	p.services = map[wire.Name][]status.Service{}
	for _, s := range services {
		domain, _ := wire.ParseName(s.Domain) // the proxy wrote it
		p.services[domain.Fold()] = append(p.services[domain.Fold()], s)
	}
	return err
}

// judgeProblems repeats the proxy's own, and says if it left a request unanswered.
// Those of a join are left to its walk.
func judgeProblems(problems []status.Problem, err error) (findings []finding) {
	if err != nil {
		findings = append(findings, warning("proxy", "does not say all that it knows: "+escape.Error(err).Error(),
			"run this again; after an upgrade, restart the proxy first"))
	}
	grades := map[status.Severity]grade{status.SeverityProblem: gradeFault, status.SeverityWarning: gradeWarning, status.SeverityNote: gradeNote}
	for _, problem := range problems {
		if problem.Join != "" {
			continue
		}
		findings = append(findings, finding{grade: grades[problem.Severity], step: "proxy", what: problem.Text, fix: problem.Remedy})
	}
	return findings
}
