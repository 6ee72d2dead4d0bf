// Package plan applies a configuration to the machine's interfaces. The result
// says what to serve, in the terms of the packages that do it.
package plan

import (
	"fmt"
	"slices"
	"sync"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A Plan is a configuration with its patterns and names resolved.
type Plan struct {
	Links []Link
	// Feeds are the mirrors and the shares, one for each source and target.
	Feeds []Feed
	// Targets are the interfaces that something is shared with, each once.
	Targets []ifwatch.Interface
	// Declared has the services and printers, by domain.
	Declared []Declared
	Joins    []Join
	// Imports are the zones that come from offers.
	Imports []Import
	// Bridge has a zone for each published link, remote and declared domain,
	// without sources.
	Bridge bridge.Config
	// Gate says who is served at all. Server has the same in its own terms.
	Gate      access.Gate
	Server    pushserver.Options
	Cache     mdns.Limits
	Reconfirm reconfirm.Options
	// Warnings are about what is legal but probably not meant.
	Warnings []string
	// AbsenceOf has the name or pattern of each of Warnings that is about a missing interface.
	AbsenceOf map[string]string

	index
}

type planner struct {
	Plan
	ifaces byInterface[ifwatch.Interface]
	offers Offers
	shares []config.Share
	// remotes and imported are by folded domain.
	remotes  map[wire.Name]config.Remote
	imported map[wire.Name]bool
}

// Make returns the plan for cfg on a machine that has ifaces, before any other proxy has answered.
func Make(cfg *config.Config, ifaces []ifwatch.Interface) *Plan {
	return MakeWithOffers(cfg, ifaces, nil)
}

// MakeWithOffers is Make for a running proxy.
func MakeWithOffers(cfg *config.Config, ifaces []ifwatch.Interface, offers Offers) *Plan {
	p := &planner{Plan: Plan{index: newIndex(), AbsenceOf: map[string]string{}}, offers: offers, shares: cfg.Shares}
	p.remotes, p.imported = map[wire.Name]config.Remote{}, map[wire.Name]bool{}
	for _, iface := range ifaces {
		p.ifaces.add(iface.Name, iface)
	}
	for _, warning := range cfg.Warnings() {
		p.warn("%s", warning)
	}
	p.Declared = declaredIn(cfg)
	p.findLinks(cfg)
	p.planBridge(cfg)
	joined := p.planJoins(cfg.Joins)
	p.planMirrors()
	p.planShares(slices.Concat(cfg.Shares, joined))
	p.planGate(cfg)
	p.warnOfFilters()
	p.accounts = sync.OnceValue(p.makeAccounts)
	l := cfg.Limits
	p.Cache = mdns.Limits{QueryRate: l.QueryRate, Records: l.Records, Bytes: l.Bytes, NameRecords: l.RecordsPerName, NameBytes: l.BytesPerName}
	p.Reconfirm = reconfirm.Options{Wait: cfg.ReconfirmWait.Duration, Limit: l.Reconfirms}
	p.Server = pushserver.Options{
		Allow: p.Gate.Allow.Networks, AllowInterfaces: p.Gate.Allow.Interfaces,
		Deny: p.Gate.Deny.Networks, DenyInterfaces: p.Gate.Deny.Interfaces,
		Interfaces: p.Bridge.Interfaces, TrustedResolvers: p.Gate.Resolvers, LocalNetworks: p.localNetworks(),
		Timeouts:          dso.Timeouts{Inactivity: cfg.Push.Inactivity.Duration, Keepalive: cfg.Push.Keepalive.Duration},
		CollectiveRemoves: cfg.Push.CollectiveRemoves, ConnectionClose: cfg.Push.ConnectionClose,
		Limits: pushserver.Limits{
			Sessions: l.Sessions, SessionsPerAddress: l.SessionsPerAddress, Handshakes: l.Handshakes,
			Subscriptions: l.Subscriptions, TotalSubscriptions: l.SubscriptionsTotal, Queries: l.Queries,
			Reconfirms: l.ReconfirmsPerSession, Backlog: l.BacklogBytes, PublicRate: l.PublicRate,
		},
	}
	p.Warnings = distinct(p.Warnings)
	return &p.Plan
}

func (p *planner) warn(format string, args ...any) {
	p.Warnings = append(p.Warnings, fmt.Sprintf(format, args...))
}

func (p *planner) warnOfAbsent(pattern string) {
	warning := fmt.Sprintf("there is no interface %s now; it will be served when it appears", pattern)
	p.Warnings, p.AbsenceOf[warning] = append(p.Warnings, warning), pattern
}

// BriefWarnings returns Warnings with one in place of many for absent interfaces.
func (p *Plan) BriefWarnings() []string {
	if len(p.AbsenceOf) < Many {
		return p.Warnings
	}
	var absent, others []string
	for _, warning := range p.Warnings {
		if pattern, isAbsence := p.AbsenceOf[warning]; isAbsence {
			absent = append(absent, pattern)
		} else {
			others = append(others, warning)
		}
	}
	return append(others, fmt.Sprintf("there are no interfaces %s now; each will be served when it appears", List(absent)))
}
