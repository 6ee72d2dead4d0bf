package plan

import (
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/offer"
	"github.com/sdproxy/sdproxy/wire"
)

// Offers are what other proxies let this one see, by the folded domain of a join or remote.
type Offers map[wire.Name][]offer.Offer

// A Join is a join with what the other proxy offers now.
type Join struct {
	config.Join
	Offers []offer.Offer
}

// An Import is a zone that is here only because another proxy offers it.
type Import struct {
	offer.Offer
	// Via is the domain of the join or remote that reaches that proxy.
	Via wire.Name
	// Under is added to each of its names.
	Under wire.Name
}

// Near returns the domain of its zone here.
func (i Import) Near() wire.Name { return i.near(i.Domain) }

// near returns the root if the name would leave no room for a service's.
func (i Import) near(far wire.Name) wire.Name {
	const maxDomain = 180 // as for a domain in the configuration
	near, ok := far.Rebase(wire.Name{}, i.Under)
	if !ok || near.Len() > maxDomain {
		return wire.Name{}
	}
	return near
}

// planJoins makes each join a merge of remote zones, and returns a share from each.
// No merge of the user's takes those zones, as it would show them beyond the join's targets.
func (p *planner) planJoins(joins []config.Join) (shares []config.Share) {
	for _, j := range joins {
		domain := j.Domain()
		merge, offers := bridge.Merge{Domain: domain}, p.offers[domain.Fold()]
		for _, offered := range offers {
			imported := Import{Offer: offered, Via: domain, Under: domain}
			if p.addImport(imported, nil) {
				merge.From = append(merge.From, imported.Near())
				p.titles[imported.Near().Fold()] = j.Name + " (" + catalog.Display(offered.Domain) + ")"
			}
		}
		p.Joins = append(p.Joins, Join{j, offers})
		p.Bridge.Merges = append(p.Bridge.Merges, merge)
		p.merged[domain.Fold()], p.titles[domain.Fold()] = merge.From, j.Name
		shares = append(shares, j.Share())
	}
	return shares
}

// addImport reports whether the zone could be added.
func (p *planner) addImport(i Import, rules []config.Rule) bool {
	domain, hosts := i.Near(), i.near(i.HostDomain)
	switch {
	case domain.IsRoot() || hosts.IsRoot():
		p.warn("%s is left out: its name is too long; give it a shorter domain on the other proxy", catalog.Display(i.Domain))
		return false
	case p.imported[domain.Fold()] || p.imported[hosts.Fold()]:
		return false
	}
	p.imported[domain.Fold()], p.imported[hosts.Fold()] = true, true
	p.Imports = append(p.Imports, i)
	p.addZone(bridge.Zone{Domain: domain, HostDomain: hosts, Remote: true, Joined: true}, rules)
	return true
}

// withOutlying returns source and, for each remote in it that is a merge on its
// own proxy, the members that the remote's domain does not hold.
func (p *planner) withOutlying(source wire.Name) []wire.Name {
	sources := []wire.Name{source}
	for _, member := range p.members(source) {
		r, isRemote := p.remotes[member.Fold()]
		if !isRemote {
			continue
		}
		if _, isKnown := p.outlying[member.Fold()]; !isKnown {
			p.outlying[member.Fold()] = p.importOutlying(r)
		}
		sources = append(sources, p.outlying[member.Fold()]...)
	}
	return distinctBy(sources, wire.Name.Fold)
}

// importOutlying renames the members, so that the other proxy cannot claim a domain
// here. The remote's rules bind them, and so do those of a remote of their own.
func (p *planner) importOutlying(r config.Remote) (domains []wire.Name) {
	under, _ := r.Domain.Rebase(wire.Name{}, config.JoinedDomain)
	for _, offered := range p.offers[r.Domain.Fold()] {
		imported := Import{Offer: offered, Via: r.Domain, Under: under}
		own, hasOwn := p.remotes[offered.Domain.Fold()]
		if offered.Domain.Within(r.Domain) || hasOwn && p.isSource(own.Domain) {
			continue
		}
		if p.addImport(imported, slices.Concat(own.Rules, r.Rules)) {
			domains = append(domains, imported.Near())
			p.titles[imported.Near().Fold()] = catalog.Display(offered.Domain)
		}
	}
	return domains
}

// isSource reports whether a share or mirror names a domain, or a merge of it.
func (p *planner) isSource(domain wire.Name) bool {
	isShared := slices.ContainsFunc(p.shares, func(s config.Share) bool { return p.Includes(s.FromDomain, domain) })
	return isShared || slices.ContainsFunc(p.Links, func(l Link) bool {
		return slices.ContainsFunc(l.Mirrors, func(m config.Mirror) bool { return p.Includes(m.From, domain) })
	})
}

// TakesFrom reports whether a share or mirror takes from a remote, and so needs its offers.
func (p *Plan) TakesFrom(remote wire.Name) bool {
	_, isTaken := p.outlying[remote.Fold()]
	return isTaken
}

// Title returns what the user calls a domain: its interface, its join, or itself.
func (p *Plan) Title(domain wire.Name) string { return p.nameOf(domain) }

// JoinOf returns the name of the join that has or brings a domain, or nothing.
func (p *Plan) JoinOf(domain wire.Name) string {
	for _, j := range p.Joins {
		if domain.Within(j.Domain()) {
			return j.Name
		}
	}
	return ""
}

// Describe says what a join would show and to whom, whatever is offered.
func (j Join) Describe() string {
	s, who, names := j.Share(), "this machine sees", "under the devices' own names"
	if !j.IsLocal() {
		var targets []string
		for _, target := range j.To {
			targets = append(targets, wire.Printable(target))
		}
		who = sees(targets)
	}
	if s.Suffix != "" {
		names = `with names like "Printer (` + s.Suffix + `)"`
	}
	return who + " " + describeShare(ruleOf(s)) + " from what the proxy at " + wire.Printable(j.Invitation.Server) + " offers, " + names
}

// IsJoin reports whether domain is that of a join.
func (p *Plan) IsJoin(domain wire.Name) bool {
	return slices.ContainsFunc(p.Joins, func(j Join) bool { return j.Domain().Equal(domain) })
}
