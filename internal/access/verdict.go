package access

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/escape"
)

// A Subject is a service, or a host apart from its services.
type Subject struct {
	// Type is empty for a host. An empty Instance stands for the type itself.
	Type, Instance string
	// Host is a host's name without its domain.
	Host string
	// Device is whose it is. With nil, the verdict is on the best that any could be.
	Device *Device
}

// A Verdict says whether a subject is seen, and if not, why.
type Verdict struct {
	Cause Cause
	// Rule counts the zone's rules from 1. It is 0 for a share, and for no rule.
	Rule int
	// Pattern is the entry of a deny list that matched, or the SSDP set that is not named.
	Pattern string
}

// A Cause is why something is hidden. A later one says more.
type Cause uint8

// The causes.
const (
	Shown Cause = iota
	NoRule
	ShutOut
	OtherType
	SetUnnamed
	OtherHost
	OtherInstance
	OtherDevice
	NotHeardOut
	MACUnknown
	Denied
)

// IsShown reports whether the subject is seen.
func (v Verdict) IsShown() bool { return v.Cause == Shown }

// IsByShare reports whether a share's own filters hide the subject.
func (v Verdict) IsByShare() bool { return v.Rule == 0 && v.Cause > NoRule }

// String returns the reason, to follow "hidden, as". It is safe to print.
func (v Verdict) String() string {
	who := "the share"
	if v.Rule > 0 {
		who = fmt.Sprint("rule ", v.Rule)
	}
	return [...]string{
		Shown:         who + " shows it",
		NoRule:        "no share or rule includes it",
		ShutOut:       who + " shows nothing",
		OtherType:     who + " lists other services",
		SetUnnamed:    who + " does not name " + v.Pattern,
		OtherHost:     who + " lists other hosts",
		OtherInstance: who + " lists other instances",
		OtherDevice:   who + " lists other devices",
		NotHeardOut:   who + " has deny_devices, and the device has yet to give all its names",
		MACUnknown:    who + " denies a MAC, and the device's is not known",
		Denied:        who + ` denies "` + escape.Text(v.Pattern) + `"`,
	}[v.Cause]
}

// judge returns what r alone makes of s.
func (r *Rule) judge(s Subject) Verdict {
	denial := r.denial(s)
	switch {
	case denial.Cause == Denied:
	case r.showsNothing():
		return Verdict{Cause: ShutOut}
	case s.Type == "" && !r.permitsHost(s.Host):
		return Verdict{Cause: OtherHost}
	case dnssd.IsSSDP(s.Type) && !slices.Contains(r.SSDP, s.Type):
		return Verdict{Cause: SetUnnamed, Pattern: dnssd.SSDPSet(s.Type)}
	case s.Type != "" && r.Services != nil && !slices.Contains(r.Services, s.Type):
		return Verdict{Cause: OtherType}
	case s.Instance != "" && r.Instances != nil && !dnssd.MatchesAny(r.Instances, s.Instance):
		return Verdict{Cause: OtherInstance}
	case s.Device != nil && r.Devices != nil && !slices.ContainsFunc(r.Devices, s.Device.Matches):
		return Verdict{Cause: OtherDevice}
	}
	return denial
}

// denial returns what r's deny lists make of s. They bind shares too.
func (r *Rule) denial(s Subject) Verdict {
	if slices.Contains(r.DenyServices, s.Type) {
		return Verdict{Cause: Denied, Pattern: cmp.Or(dnssd.SSDPSet(s.Type), s.Type)}
	}
	for _, pattern := range r.DenyInstances {
		if s.Instance != "" && dnssd.MatchesAny([]string{pattern}, s.Instance) {
			return Verdict{Cause: Denied, Pattern: pattern}
		}
	}
	d := s.Device
	if d == nil || len(r.DenyDevices) == 0 {
		return Verdict{}
	}
	switch i := slices.IndexFunc(r.DenyDevices, d.IsDeniedBy); {
	case i >= 0:
		return Verdict{Cause: Denied, Pattern: r.DenyDevices[i]}
	case !d.IsHeardOut:
		return Verdict{Cause: NotHeardOut}
	case d.LacksMAC && slices.ContainsFunc(r.DenyDevices, IsMAC):
		return Verdict{Cause: MACUnknown}
	}
	return Verdict{}
}

// Explain is the decision on a subject. A host that it hides is still seen while
// a service that is seen points at it.
func (g *Grant) Explain(s Subject) Verdict {
	byRules := Verdict{Cause: NoRule}
	isForSharesOnly := dnssd.IsSSDP(s.Type) && !g.isOperators
	if g.matched && !isForSharesOnly {
		byRules = g.firstAgainst(func(r *Rule) Verdict { return r.judge(s) })
	}
	if byRules.IsShown() || len(g.shares) == 0 {
		return byRules
	}
	byShares := Verdict{Cause: NoRule}
	for _, i := range g.shares {
		v := g.rules[i].judge(s)
		if v.IsShown() {
			return g.firstAgainst(func(r *Rule) Verdict { return r.limitOnShares(s) })
		}
		if v.Cause > byShares.Cause {
			byShares = v
		}
	}
	if byRules.Cause > byShares.Cause {
		return byRules
	}
	return byShares
}

// firstAgainst returns the verdict of the first bound rule that hides something.
func (g *Grant) firstAgainst(judge func(*Rule) Verdict) Verdict {
	for _, i := range g.bound {
		if v := judge(&g.rules[i]); !v.IsShown() {
			v.Rule = i + 1
			return v
		}
	}
	return Verdict{}
}

// limitOnShares returns what r takes away from what a share shows.
func (r *Rule) limitOnShares(s Subject) Verdict {
	switch {
	case r.shutsOut():
		return Verdict{Cause: ShutOut}
	case s.Type == "" && r.deniesServices() && !r.permitsHost(s.Host): // it may be the host of one
		return Verdict{Cause: OtherHost}
	}
	return r.denial(s)
}
