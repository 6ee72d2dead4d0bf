package status

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/internal/system/route"
	"github.com/sdproxy/sdproxy/wire"
)

// A Reach is what decides whether this machine can use the devices that a join shows.
type Reach struct {
	Interfaces []ifwatch.Interface
	// Route is [route.To].
	Route func(netip.Addr) (iface string, err error)
}

// Warnings returns those about a join that is connected.
func (r Reach) Warnings(j plan.Join) []Problem {
	far, _ := netip.ParseAddrPort(j.Invitation.Server) // a name is not looked up
	return r.WarningsAt(j, far.Addr())
}

// WarningsAt is Warnings for a join whose proxy is at far, if that is valid.
func (r Reach) WarningsAt(j plan.Join, far netip.Addr) (warnings []Problem) {
	if len(j.Offers) == 0 {
		return []Problem{joinProblem(j, SeverityWarning, "is offered nothing",
			"on the other proxy, share a network with the tunnel, like --share iot:wg0")}
	}
	var tunnel string
	if far.IsValid() {
		tunnel, _ = r.Route(far) // without it, there is no way to compare with
	}
	var subnets plan.Alike[obstacle]
	for _, offered := range j.Offers {
		hasIPv4 := slices.ContainsFunc(offered.Subnets, func(subnet netip.Prefix) bool { return subnet.Addr().Is4() })
		for _, subnet := range offered.Subnets {
			// Few route IPv6 as well, and clients do without it.
			if hasIPv4 && subnet.Addr().Is6() {
				continue
			}
			if o, isInTheWay := r.obstacleTo(subnet, tunnel); isInTheWay {
				subnets.Add(o, subnet.String())
			}
		}
	}
	for o, names := range subnets.All() {
		text := fmt.Sprintf("is offered devices in %s, %s", plan.List(names), o.clause)
		warnings = append(warnings, joinProblem(j, SeverityWarning, text, o.remedy))
	}
	return warnings
}

// An obstacle keeps this machine from a subnet.
type obstacle struct{ clause, remedy string }

func (r Reach) obstacleTo(subnet netip.Prefix, tunnel string) (o obstacle, isInTheWay bool) {
	const addRoute = "route that through the tunnel: add it to AllowedIPs at this end of WireGuard, or with Tailscale advertise and accept the route"
	for _, iface := range r.Interfaces {
		// A tunnel's own subnet may be wide, so as to route all that is beyond it.
		if iface.Name == tunnel && plan.IsTunnel(iface) || !iface.IsUp() {
			continue
		}
		subnets := iface.Subnets()
		if i := slices.IndexFunc(subnets, subnet.Overlaps); i >= 0 {
			return obstacle{
				fmt.Sprintf("which overlaps %s on %s, so an address may lead to the wrong machine", subnets[i], wire.Printable(iface.Name)),
				"renumber one of the two networks, unless they are the same one",
			}, true
		}
	}
	host := subnet.Addr()
	if !subnet.IsSingleIP() {
		host = host.Next()
	}
	switch via, err := r.Route(host); {
	case errors.Is(err, route.ErrNone):
		return obstacle{"to which this machine has no route", addRoute}, true
	case err == nil && tunnel != "" && via != tunnel:
		return obstacle{fmt.Sprintf("which this machine routes through %s, and not through %s like the other proxy", wire.Printable(via), wire.Printable(tunnel)), addRoute}, true
	}
	return o, false
}

func joinProblem(j plan.Join, severity Severity, text, remedy string) Problem {
	return Problem{Severity: severity, Text: "the join " + j.Name + " " + text, Remedy: remedy, Join: j.Name}
}

// joinProblems takes why the join's proxy is not serving, or nil.
func (s State) joinProblems(j plan.Join, outage error) []Problem {
	if outage == nil {
		return s.Reach.Warnings(j)
	}
	return []Problem{joinProblem(j, SeverityProblem, "is down: "+outage.Error(),
		`check that the tunnel is up and the other proxy runs; "sdproxy doctor" finds the step that fails`)}
}

// joinAt returns the join that a remote's domain stands for.
func (s State) joinAt(domain wire.Name) (j plan.Join, isJoin bool) {
	for _, j := range s.Joins {
		if j.Domain().Equal(domain) {
			return j, true
		}
	}
	return j, false
}
