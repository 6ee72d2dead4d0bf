package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/internal/system/route"
	"github.com/sdproxy/sdproxy/wire"
)

// This file asks whether a target can connect to what it is shown, as far as the
// proxy's machine can tell.

// containerBridge matches the names that podman, Docker and Home Assistant give theirs.
var containerBridge = regexp.MustCompile(`^((cni-)?podman\d+|docker\d+|br-[0-9a-f]{12}|hassio)$`)

// judgeWayIn takes the services that a target is shown of a zone.
func (p *proxy) judgeWayIn(ctx context.Context, zone wire.Name, target string, shown []catalog.Summary) (findings []finding) {
	source, isLink := p.linkOf(zone)
	if !isLink || len(shown) == 0 || target == "lo" {
		return nil
	}
	standIn := p.plan.StandIn(zone, target)
	if !forwards(target) && (standIn.IsValid() || p.seemsToRoute(source.Interface, target)) {
		findings = append(findings, warning("forwarding", "this machine forwards no IPv4 from "+them,
			"unless another machine routes to the devices, run: sysctl -w net.ipv4.ip_forward=1"))
	}
	switch {
	case standIn.IsValid():
		findings = append(findings, tryPublished(ctx, source.State, standIn, shown)...)
	case containerBridge.MatchString(source.Interface):
		findings = append(findings, judgeContainerAddresses(source, target))
	}
	return findings
}

// forwards is true where it cannot be told.
func forwards(iface string) bool {
	setting, _ := os.ReadFile("/proc/sys/net/ipv4/conf/" + iface + "/forwarding")
	return strings.TrimSpace(string(setting)) != "0"
}

// seemsToRoute reports whether this machine looks like the router between two networks.
// A router's default route leads out; that of a machine beside it leads into a network that it serves.
func (p *proxy) seemsToRoute(source, target string) bool {
	via := defaultInterface()
	return via != source && via != target && len(p.plan.FeedsTo(via)) == 0
}

// defaultInterface is where the default route goes out, so its network has
// another router than this machine. It sends nothing.
func defaultInterface() string {
	via, _ := route.To(netip.MustParseAddr("203.0.113.1")) // on no real network (RFC 5737)
	return via
}

func judgeContainerAddresses(source plan.Link, target string) finding {
	const step, remedy = "address", `add address = "self" to the share, and publish each port, as with -p 51826:51826`
	what := them + " is given the containers' own addresses on " + wire.Printable(source.Interface)
	if defaultInterface() == target {
		return warning(step, what+", which it cannot reach unless its router has a route to them", remedy)
	}
	return skip(step, what+"; if it cannot reach them, "+remedy)
}

// tryPublished connects to the first few services at the address that clients get.
func tryPublished(ctx context.Context, source ifwatch.Interface, standIn netip.Addr, shown []catalog.Summary) []finding {
	shown = slices.DeleteFunc(slices.Clone(shown), func(s catalog.Summary) bool { return !usesTCP(s) || s.Port == 0 })
	findings := inParallel(shown[:min(len(shown), mostServices)], func(s catalog.Summary) finding {
		endpoint := netip.AddrPortFrom(standIn, s.Port)
		// That it is accepted says little: another program may have the port, and podman
		// holds it open even if its NAT rules are gone. So the container must be seen to answer.
		stopTap := tap(source, acceptances(s.Port))
		err := dial(ctx, endpoint)
		pause(ctx, 200*time.Millisecond) // for a relay, such as docker-proxy, to connect in turn
		return judgePublished(s, endpoint, err, stopTap())
	})
	// A connection from here passes neither the NAT rules for arrivals nor the forward rules.
	return append(findings, skip("published", `the firewall between `+them+` and the containers, and UDP ports, are not tried; run "sdproxy doctor" on a client there`))
}

// judgePublished takes the hosts that accepted a connection, or nil if they could not be watched.
func judgePublished(s catalog.Summary, endpoint netip.AddrPort, err error, accepted map[netip.Addr]bool) finding {
	const step = "published"
	what := fmt.Sprintf("%s is given to %s as %s, ", label(s), them, endpoint)
	publish := fmt.Sprintf("start its container with -p %[1]d:%[1]d", s.Port)
	switch {
	case err != nil:
		return fault(step, what+"where no connection is accepted", publish+", with the same number twice and not for 127.0.0.1 alone; if it has that, check that the service runs")
	case accepted == nil:
		return skip(step, what+"which accepts connections; to see that they reach the container takes root on Linux")
	case !slices.ContainsFunc(s.Addresses, func(addr netip.Addr) bool { return accepted[addr] }):
		return fault(step, what+"where something else answers",
			"give the service a port that is free on this machine, and "+publish+`; after a firewall reload, run "podman network reload --all" or restart Docker`)
	}
	return ok(step, what+"which leads to its container")
}
