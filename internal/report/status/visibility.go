package status

import (
	"cmp"
	"slices"
	"strings"
	"sync"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A zone is one of the daemon's, with its clients.
type zone struct {
	bridge.Zone
	// audiences are worked out when they are first needed.
	audiences func() []audience
}

type audience struct {
	name string
	bridge.Explainer
}

func (o *Options) zonesByDomain() map[wire.Name]zone {
	zones := map[wire.Name]zone{}
	for _, z := range o.Zones {
		zones[z.Domain.Fold()] = zone{z, sync.OnceValue(func() (audiences []audience) {
			for _, a := range o.Plan.Audiences(z.Domain) {
				if len(a.Clients) == 0 {
					a.Clients = []lookup.Client{{}}
				}
				audiences = append(audiences, audience{a.Name, o.Bridge.Explain(z.Domain, a.Clients)})
			}
			return audiences
		})}
	}
	return zones
}

// Visibility says who sees a service or a device.
type Visibility struct {
	// SeenBy names the clients that see it, in the words of the configuration.
	SeenBy []string `json:"seen_by"`
	// Hidden says why no client sees it.
	Hidden string `json:"hidden,omitempty"`
	// HiddenFrom says which clients do not, and why.
	HiddenFrom []string `json:"hidden_from,omitempty"`

	// HiddenBy and Hidings are Hidden and HiddenFrom for programs.
	HiddenBy Culprit  `json:"hidden_by,omitempty"`
	Hidings  []Hiding `json:"hidings,omitempty"`
}

// A Hiding says why one audience does not see something.
type Hiding struct {
	From   string  `json:"from"`
	By     Culprit `json:"by"`
	Reason string  `json:"reason"`
}

func (h Hiding) String() string { return h.From + ", as " + h.Reason }

// A Culprit is what hides something.
type Culprit string

// The culprits.
const (
	ByDevice Culprit = "device" // its own records
	ByShare  Culprit = "share"
	ByRules  Culprit = "rules" // one of them, or that none includes it
)

func culpritOf(reason bridge.Reason) Culprit {
	switch {
	case reason.Denied == "":
		return ByDevice
	case reason.IsByShare:
		return ByShare
	}
	return ByRules
}

const noRule = "no share or rule includes it"

// visibility puts what the bridge says of each audience into words.
func (z zone) visibility(judge func(bridge.Explainer) bridge.Reason) Visibility {
	v := Visibility{SeenBy: []string{}}
	var unusable, denied bridge.Reason
	reasons := map[string]bridge.Reason{}
	for _, a := range z.audiences() {
		reason := judge(a.Explainer)
		reasons[a.name], unusable = reason, cmp.Or(unusable, bridge.Reason{Unusable: reason.Unusable})
		if reason.IsShown() {
			v.SeenBy = append(v.SeenBy, a.name)
		} else if reason.Denied != noRule {
			denied = cmp.Or(denied, reason)
		}
	}
	for _, a := range z.audiences() {
		// What is wrong for all is said once.
		if reason := reasons[a.name]; reason.Denied != "" || reason.Unusable != "" && len(v.SeenBy) > 0 {
			hiding := Hiding{a.name, culpritOf(reason), reason.String()}
			v.Hidings, v.HiddenFrom = append(v.Hidings, hiding), append(v.HiddenFrom, hiding.String())
		}
	}
	switch {
	case len(v.SeenBy) == 0:
		reason := cmp.Or(unusable, denied, bridge.Reason{Denied: noRule})
		v.Hidden, v.HiddenBy = reason.String(), culpritOf(reason)
	case len(v.HiddenFrom) == 0 && slices.Contains(v.SeenBy, plan.EveryoneElse):
		v.SeenBy = []string{plan.Everyone}
	}
	return v
}

// withoutUnserved takes away the interfaces on which nobody can see anything now.
func withoutUnserved(devices []Device, unserved []string) []Device {
	narrow := func(v *Visibility) {
		served := slices.DeleteFunc(slices.Clone(v.SeenBy), func(name string) bool { return slices.Contains(unserved, name) })
		if len(served) == 0 && v.Hidden == "" {
			v.Hidden = "it is shared only with " + strings.Join(v.SeenBy, ", ") + ", which the proxy cannot serve now"
		}
		v.SeenBy = served
	}
	for i := range devices {
		narrow(&devices[i].Visibility)
		for j := range devices[i].Services {
			narrow(&devices[i].Services[j].Visibility)
		}
	}
	return devices
}
