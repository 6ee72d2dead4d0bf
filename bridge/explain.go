package bridge

import (
	"cmp"
	"slices"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/inventory"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// An Explainer says why some clients do not see something, by asking what decides
// for their answers. It stays as the configuration was, and takes no lock.
type Explainer struct {
	scopes []*scope // copies without views
}

// Explain returns the explainer for what clients see of a zone.
func (b *Bridge) Explain(domain wire.Name, clients []lookup.Client) Explainer {
	b.mu.Lock()
	defer b.mu.Unlock()
	z := b.layout.zoneOf(domain)
	if z == nil || z.origin == nil {
		return Explainer{}
	}
	var x Explainer
	for _, client := range clients {
		grant := b.layout.classes.Machine.Decide(z.origin.rules, client)
		added := b.layout.detachedScope(z.origin, grant, client)
		if !slices.ContainsFunc(x.scopes, func(s *scope) bool { return s.scopeKey == added.scopeKey }) {
			x.scopes = append(x.scopes, added)
		}
	}
	return x
}

// detachedScope returns one that only judges.
func (l *layout) detachedScope(o *origin, grant access.Grant, client lookup.Client) *scope {
	return &scope{scopeKey: l.scopeKeyOf(o, &grant, client), layout: l, grant: grant, restricted: !grant.IsEverything()}
}

// A Reason says why something is hidden, to follow "hidden, as". It is empty for
// what is seen, and safe to print.
type Reason struct {
	// Unusable is what is wrong with the thing itself, and Denied why the clients
	// would not see it anyway.
	Unusable, Denied string
	// IsByShare is set if a share's own filters deny it, and not a rule or the lack of one.
	IsByShare bool
}

// IsShown reports whether there is no reason.
func (r Reason) IsShown() bool { return r == Reason{} }

func (r Reason) String() string { return cmp.Or(r.Denied, r.Unusable) }

// Service returns why none of the clients sees a service of d.
func (x Explainer) Service(d *inventory.Device, service catalog.Service) Reason {
	return x.forAll(func(s *scope) (access.Verdict, string) {
		return s.verdictOn(service.Name, &d.Device), s.whyUnresolvable(service)
	})
}

// Device returns why none of the clients sees any service of d or, if it has none, its host.
func (x Explainer) Device(d *inventory.Device) (reason Reason) {
	if len(d.Services) == 0 {
		return x.Host(d)
	}
	for i, service := range d.Services {
		if of := x.Service(d, service); of.IsShown() {
			return of
		} else if i == 0 || of.Denied == "" {
			reason = of
		}
	}
	return reason
}

// Host returns why none of the clients can look up d's host.
func (x Explainer) Host(d *inventory.Device) Reason {
	usable := func(s *scope) []catalog.Service {
		return slices.DeleteFunc(slices.Clone(d.Services), func(service catalog.Service) bool { return s.whyUnresolvable(service) != "" })
	}
	return x.forAll(func(s *scope) (access.Verdict, string) {
		return s.verdictOnHost(usable(s), &d.Device), s.whyUnreachable(d.Addresses())
	})
}

func (x Explainer) forAll(judge func(*scope) (access.Verdict, string)) Reason {
	reason := Reason{Denied: access.Verdict{Cause: access.NoRule}.String()}
	for i, s := range x.scopes {
		verdict, unusable := judge(s)
		switch {
		case verdict.IsShown() && unusable == "":
			return Reason{}
		case verdict.IsShown():
			reason = Reason{Unusable: unusable}
		case i == 0:
			reason = Reason{Unusable: unusable, Denied: verdict.String(), IsByShare: verdict.IsByShare()}
		}
	}
	return reason
}

// whyUnresolvable follows the conditions that judge puts on a service's records.
func (s *scope) whyUnresolvable(service catalog.Service) string {
	_, isListedHere := s.origin.parse(service.Name)
	if service.SRV.Type == 0 {
		if s.needsSRV(isListedHere) && len(service.Lists) > 0 {
			return "the device gives no SRV record, or one that names no host"
		}
		return ""
	}
	host, _ := service.SRV.Target()
	if _, ours := s.origin.parse(host); !s.verifies(ours) {
		return ""
	}
	return s.whyUnreachable(service.Addresses)
}

func (s *scope) whyUnreachable(addresses []wire.Record) string {
	worst := noAddress
	for _, r := range addresses {
		fault := s.faultOfOriginal(r)
		if fault == noFault {
			return ""
		}
		worst = max(worst, fault)
	}
	return worst.String()
}
