package doctor

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/certs"
	"github.com/sdproxy/sdproxy/internal/system/route"
	"github.com/sdproxy/sdproxy/wire"
)

// A joinWalk follows one join from this end. Steps leave in it what later ones need.
type joinWalk struct {
	plan.Join
	far  netip.AddrPort
	via  string // the interface that leads there, safe to print
	conn net.Conn
}

// joinPatience allows for three SYNs, or a tunnel's own handshake.
const joinPatience = 5 * time.Second

const askOtherEnd = `run "sdproxy doctor" on the other machine`

// walkJoin takes the problems that the proxy reports.
func (p *proxy) walkJoin(ctx context.Context, j plan.Join, problems []status.Problem) section {
	w, s := &joinWalk{Join: j}, section{title: "join " + j.Name}
	for _, step := range []func(context.Context) finding{w.route, w.connect, w.pin} {
		f := step(ctx)
		s.findings = append(s.findings, f)
		if f.isFault() { // each needs the one before
			return s
		}
	}
	for _, problem := range problems {
		if problem.Join == j.Name && problem.Severity == status.SeverityProblem {
			s.findings = append(s.findings, fault("session", problem.Text, "it tries again by itself; if this stays, "+askOtherEnd))
			return s
		}
	}
	warnings := status.Reach{Interfaces: p.ifaces, Route: route.To}.WarningsAt(j, w.far.Addr())
	s.findings = append(s.findings, w.judgeOffers(warnings)...)
	if len(warnings) == 0 {
		s.findings = append(s.findings, tryServices(ctx, p.servicesOf(j.Domain()), nil)...)
	}
	return s
}

func (w *joinWalk) route(ctx context.Context) finding {
	const step = "route"
	host, _, _ := net.SplitHostPort(w.Invitation.Server)
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return fault(step, escape.Error(err).Error(), "bring the tunnel up, or use an invitation that has an address")
	}
	w.far = netip.AddrPortFrom(addrs[0].Unmap(), plan.Port(w.Invitation.Server))
	via, err := route.To(w.far.Addr())
	switch {
	case errors.Is(err, route.ErrNone):
		return fault(step, "there is none to "+w.far.Addr().String(), "bring the tunnel up, with that address in its AllowedIPs")
	case err != nil:
		w.via = "an unknown interface"
		return skip(step, "cannot be looked up: "+escape.Error(err).Error())
	}
	w.via = wire.Printable(via)
	return ok(step, w.far.Addr().String()+" is routed through "+w.via)
}

func (w *joinWalk) connect(ctx context.Context) finding {
	const step = "connect"
	conn, err := (&net.Dialer{Timeout: joinPatience}).DialContext(ctx, "tcp", w.Invitation.Server)
	failure, isFailure := errors.AsType[net.Error](err)
	what := "TCP to " + wire.Printable(w.Invitation.Server)
	open := fmt.Sprintf("that its firewall lets TCP %d in on the tunnel: %s", w.far.Port(), askOtherEnd)
	switch {
	case err == nil:
		w.conn = conn
		return ok(step, what+" is accepted")
	case errors.Is(err, syscall.ECONNREFUSED):
		return fault(step, what+" is refused", "check that the other proxy runs, and "+open)
	case isFailure && failure.Timeout():
		what += " gets no answer"
	default:
		what += " fails: " + escape.Error(err).Error()
	}
	return fault(step, what, "check that "+w.via+" is the tunnel, that the other machine is up, and "+open)
}

func (w *joinWalk) pin(ctx context.Context) finding {
	const step = "pin"
	ctx, cancel := context.WithTimeout(ctx, joinPatience)
	defer cancel()
	conn := tls.Client(w.conn, &tls.Config{InsecureSkipVerify: true}) //nolint:gosec // the key is compared below
	defer func() { _ = conn.Close() }()
	if err := conn.HandshakeContext(ctx); err != nil {
		return fault(step, "the other end gave no key: "+escape.Error(err).Error(),
			"the other proxy hangs up on those it does not allow; share a network with the tunnel there, like --share iot:wg0")
	}
	if pin := certs.PinOf(conn.ConnectionState().PeerCertificates[0]).String(); pin != w.Invitation.Pin {
		return fault(step, "the other proxy's key has the pin "+pin+", which is not the invitation's", `run "sdproxy invite" there again, and join with what it prints`)
	}
	return ok(step, "the other proxy has the invitation's key")
}

func (w *joinWalk) judgeOffers(warnings []status.Problem) []finding {
	if len(w.Offers) == 0 {
		return []finding{warning("offer", warnings[0].Text, warnings[0].Remedy)}
	}
	var domains []string
	hasSubnets := false
	for _, offered := range w.Offers {
		domains = append(domains, catalog.Display(offered.Domain))
		hasSubnets = hasSubnets || len(offered.Subnets) > 0
	}
	const step = "subnets"
	findings := []finding{ok("offer", "the other proxy offers "+few(domains))}
	for _, problem := range warnings {
		findings = append(findings, warning(step, problem.Text, problem.Remedy))
	}
	switch {
	case !hasSubnets:
		return append(findings, skip(step, "the other proxy names none, so the routes to its devices are not checked"))
	case len(warnings) == 0:
		return append(findings, ok(step, "the devices are routed through "+w.via+" too"))
	}
	return findings
}

// servicesOf returns what the proxy lists in a domain and shows to someone.
func (p *proxy) servicesOf(domain wire.Name) (services []catalog.Summary) {
	for _, z := range p.zonesOf(domain) {
		for _, s := range p.services[z.Domain.Fold()] {
			if s.Hidden == "" {
				services = append(services, s.Summary)
			}
		}
	}
	return services
}
