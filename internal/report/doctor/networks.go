package doctor

import (
	"slices"

	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/wire"
)

// judgeNetworks says whether mDNS passes on each source and target. One that is
// missing, down or without an address is among the proxy's own problems.
func (p *proxy) judgeNetworks(sources []string, feeds []plan.Feed) (findings []finding) {
	for _, iface := range p.ifaces {
		h, wasHeard := p.hearings[iface.Name]
		isTarget := slices.ContainsFunc(feeds, func(f plan.Feed) bool { return f.Target == iface.Name })
		name := wire.Printable(iface.Name)
		switch {
		case wasHeard && slices.Contains(sources, iface.Name):
			findings = append(findings, h.judge("multicast").about(name))
		case wasHeard:
			findings = append(findings, h.judge("target").about(name))
		case isTarget && !iface.CarriesMulticast():
			for _, f := range p.judgeUnicastTarget(iface) {
				findings = append(findings, f.about(name))
			}
		}
	}
	return findings
}

// isCutOff reports whether this machine misses some of a network's mDNS, so that
// what the devices there seem to lack says nothing about them.
func (p *proxy) isCutOff(name string) bool {
	h, wasHeard := p.hearings[name]
	hasIPv4 := slices.ContainsFunc(h.families, func(family passage) bool { return family.name == "IPv4" })
	return !wasHeard || !hasIPv4 || h.judge("").isFault()
}
