package doctor

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/internal/system/route"
	"github.com/sdproxy/sdproxy/wire"
)

// A knock is a trial of the TLS port, as by a client beyond a tunnel.
type knock struct {
	from netip.Addr
	// to is not valid if TLS does not listen on the tunnel.
	to netip.AddrPort
	// err is errDropped, or says why there was no trial.
	err error
	// clients are those that are connected through the tunnel.
	clients []netip.Addr
}

var errDropped = errors.New("dropped")

func (p *proxy) knockOnTunnels(ctx context.Context, feeds []plan.Feed) error {
	tunnels := slices.DeleteFunc(slices.Clone(p.ifaces), func(iface ifwatch.Interface) bool {
		isTarget := slices.ContainsFunc(feeds, func(f plan.Feed) bool { return f.Target == iface.Name })
		return !isTarget || !plan.IsTunnel(iface) || !iface.IsUp() || len(iface.Addrs) == 0
	})
	if len(tunnels) == 0 {
		return nil
	}
	clients, err := p.clientsByInterface(ctx)
	p.knocks = map[string]knock{}
	for i, k := range inParallel(tunnels, func(iface ifwatch.Interface) knock { return p.knockOn(iface, clients[iface.Name]) }) {
		p.knocks[tunnels[i].Name] = k
	}
	return err
}

// clientsByInterface returns the other machines that have a session over TLS.
func (p *proxy) clientsByInterface(ctx context.Context) (map[string][]netip.Addr, error) {
	var sessions []struct {
		Client netip.Addr `json:"client"`
		TLS    bool       `json:"tls"`
	}
	err := p.get(ctx, "/api/v1/sessions", &sessions)
	clients := map[string][]netip.Addr{}
	for _, s := range sessions {
		if !s.TLS || !s.Client.IsValid() || isLocal(p.ifaces, s.Client) {
			continue
		}
		if via, err := route.To(s.Client); err == nil {
			clients[via] = append(clients[via], s.Client)
		}
	}
	return clients, err
}

func (p *proxy) knockOn(tunnel ifwatch.Interface, clients []netip.Addr) knock {
	to, isListening := plan.EndpointOn(tunnel, p.running.TLSAddresses())
	k := knock{to: to, clients: clients}
	if isListening {
		k.from = likelyPeer(tunnel, to.Addr(), clients)
		k.err = tryInput(tunnel, k.from, to)
	}
	return k
}

// likelyPeer returns a client, or else a neighbour of own, or else own itself.
func likelyPeer(tunnel ifwatch.Interface, own netip.Addr, clients []netip.Addr) netip.Addr {
	for _, client := range clients {
		if client.Is4() == own.Is4() {
			return client
		}
	}
	for _, subnet := range tunnel.Subnets() {
		for _, addr := range []netip.Addr{subnet.Addr().Next(), subnet.Addr().Next().Next()} {
			if subnet.Contains(own) && subnet.Contains(addr) && addr != own {
				return addr
			}
		}
	}
	return own
}

// withoutNeedlessNotes leaves out the advice for clients that cannot join, once
// every tunnel has some that do.
func (p *proxy) withoutNeedlessNotes(problems []status.Problem) []status.Problem {
	for _, k := range p.knocks {
		if len(k.clients) == 0 {
			return problems
		}
	}
	notes := p.plan.TunnelNotes(p.config)
	return slices.DeleteFunc(slices.Clone(problems), func(problem status.Problem) bool {
		return slices.ContainsFunc(notes, func(note string) bool { return strings.HasPrefix(note, problem.Text) })
	})
}

// judgeUnicastTarget is for a target without multicast, which only DNS and Push reach.
func (p *proxy) judgeUnicastTarget(iface ifwatch.Interface) []finding {
	k, wasTried := p.knocks[iface.Name]
	switch {
	case !p.running.DNS.IsValid() && !p.running.TLS.IsValid():
		return []finding{fault("unicast", "there is no multicast on "+them+", and the proxy has no listener", "set listen.tls or listen.dns")}
	case !wasTried:
		return []finding{note("unicast", "only DNS and Push serve "+them+`; run "sdproxy doctor" on a client there`)}
	}
	return []finding{k.judgePort(), k.judgeClients()}
}

func (k knock) judgePort() finding {
	const step = "tunnel"
	port := fmt.Sprint("TCP ", k.to.Port())
	drops := "this machine's firewall drops inbound " + port + " on " + them + " from " + k.from.String()
	fix := fmt.Sprintf(`let it in, ahead of any rule that drops it; in nftables' input chain: iifname "%s" tcp dport %d accept`, them, k.to.Port())
	switch {
	case !k.to.IsValid():
		return warning(step, "DNS Push does not listen on "+them+", so nobody can join through it", "add this machine's address there to listen.tls")
	case k.err == nil:
		return ok(step, "this machine's firewall lets "+port+" in on "+them+" from "+k.from.String())
	case !errors.Is(k.err, errDropped):
		return skip(step, "cannot try whether the firewall lets "+port+" in on "+them+": "+wire.Printable(k.err.Error()))
	case len(k.clients) > 0 && !slices.Contains(k.clients, k.from):
		return warning(step, drops+", though others are connected", fix)
	case len(k.clients) > 0:
		return fault(step, drops+", which will not get back in once its session ends", fix)
	}
	return fault(step, drops, fix+`; if the rules admit only other addresses, run "sdproxy doctor" on one of those`)
}

func (k knock) judgeClients() finding {
	const step = "clients"
	var addrs []string
	for _, client := range k.clients {
		addrs = append(addrs, client.String())
	}
	if len(addrs) == 0 {
		return skip(step, "nobody is connected through "+them+`, so the rest of the way is not checked; run "sdproxy doctor" at its other end`)
	}
	return ok(step, "the proxy has a session through "+them+" with "+few(addrs))
}
