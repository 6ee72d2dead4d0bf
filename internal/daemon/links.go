package daemon

import (
	"context"
	"errors"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/ifwatch"
	"github.com/sdproxy/sdproxy/internal/mirror"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// rememberFor is how long a deleted interface that matched a pattern keeps its
// zone, so that subscribers see it come back.
const rememberFor = time.Hour

var (
	errAbsent = errors.New("there is no such interface")
	errDown   = errors.New("the interface is down")
)

// A link is one served interface. Its cache and subscribers outlive its sockets.
type link struct {
	mdns     *mdns.Link
	verifier *reconfirm.Verifier
	mirror   *mirror.Mirror

	state   ifwatch.Interface // when the sockets were opened
	problem error
	stop    context.CancelFunc // nil without sockets
	done    chan struct{}
}

// scan reads the interfaces.
func (d *Daemon) scan() error {
	ifaces, err := ifwatch.List()
	if err != nil {
		return err
	}
	for name := range d.links {
		if _, known := d.gone[name]; !known {
			d.gone[name] = time.Now()
		}
	}
	for _, iface := range ifaces {
		delete(d.gone, iface.Name)
	}
	for _, name := range slices.Sorted(maps.Keys(d.gone)) {
		if time.Since(d.gone[name]) < rememberFor {
			ifaces = append(ifaces, ifwatch.Interface{Interface: net.Interface{Name: name}})
		} else if d.links[name] == nil {
			delete(d.gone, name)
		}
	}
	d.ifaces = ifaces
	return nil
}

// updateLinks returns the links that are no longer planned, for the caller to
// close once nothing uses them.
func (d *Daemon) updateLinks() (removed []*link) {
	former := d.links
	d.links = map[string]*link{}
	for _, planned := range d.plan.Links {
		l, known := former[planned.Interface]
		if delete(former, planned.Interface); !known {
			l = &link{mdns: mdns.NewLink(d.plan.Cache)}
			l.verifier = reconfirm.New(l.mdns, d.plan.Reconfirm)
			l.mdns.Recognise(&d.copies, func(reflector netip.Addr) { d.warnOfReflector(planned.Interface, reflector) })
		}
		d.links[planned.Interface] = l
		l.mdns.SetLimits(d.plan.Cache)
		l.verifier.Configure(d.plan.Reconfirm)

		before := l.problem
		name := wire.Printable(planned.Interface)
		switch l.follow(planned.State); {
		case l.problem == nil && (before != nil || !known):
			entry := d.log.Info().Str("link", name)
			if planned.IsPublished() {
				entry.Stringer("domain", planned.Domain)
			}
			d.event(entry, "link "+name+" is up")
		case l.problem != nil && (before == nil || before.Error() != l.problem.Error()):
			d.event(d.log.Warn().Str("link", name), "link "+name+" is down: "+l.problem.Error())
		}
	}
	return slices.Collect(maps.Values(former))
}

func (d *Daemon) anyLinkFailed() bool {
	for _, l := range d.links {
		if l.problem != nil && l.state.IsUp() && len(l.state.Addrs) > 0 {
			return true
		}
	}
	return false
}

// follow brings the sockets in line with the interface.
func (l *link) follow(iface ifwatch.Interface) {
	if l.isRunning() && iface.IsUp() && sameSockets(l.state, iface) {
		l.state = iface
		return
	}
	l.closeSockets()
	if !iface.IsUp() || iface.Index != l.state.Index || renumbered(l.state, iface) {
		l.mdns.Flush()
	}
	switch l.state = iface; {
	case iface.Index == 0:
		l.problem = errAbsent
	case !iface.IsUp():
		l.problem = errDown
	default:
		l.problem = l.openSockets()
	}
}

func (l *link) isRunning() bool {
	select {
	case <-l.done:
		return false
	default:
		return l.stop != nil
	}
}

func (l *link) openSockets() error {
	sockets, err := mdns.Listen(l.state.Interface, l.state.Addrs)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan struct{})
	l.stop, l.done = stop, done
	go func() {
		defer close(done)
		_ = l.mdns.Run(ctx, sockets...) // the next look at the interfaces opens new ones
	}()
	return nil
}

func (l *link) closeSockets() {
	if l.stop != nil {
		l.stop()
		<-l.done
		l.stop = nil
	}
}

func (l *link) stopMirror() {
	if l.mirror != nil {
		l.mirror.Stop()
		l.mirror = nil
	}
}

func (l *link) close() {
	l.stopMirror()
	l.verifier.Close()
	l.closeSockets()
	l.mdns.Flush()
}

// sameSockets ignores further addresses in a known subnet, as IPv6 privacy
// addresses come and go all day.
func sameSockets(a, b ifwatch.Interface) bool {
	hasIPv6 := func(i ifwatch.Interface) bool {
		return slices.ContainsFunc(i.Addrs, func(p netip.Prefix) bool { return p.Addr().Is6() })
	}
	return a.Index == b.Index && a.MTU == b.MTU && hasIPv6(a) == hasIPv6(b) &&
		slices.Equal(ipv4(a.Addrs), ipv4(b.Addrs)) && slices.Equal(a.Subnets(), b.Subnets())
}

// renumbered reports whether the link has lost a subnet that its devices were
// in. While IPv4 stays, a changing IPv6 prefix leaves them reachable.
func renumbered(before, after ifwatch.Interface) bool {
	subnets := before.Subnets()
	if v4 := ipv4(subnets); len(v4) > 0 {
		subnets = v4
	}
	return slices.ContainsFunc(subnets, func(p netip.Prefix) bool { return !slices.Contains(after.Subnets(), p) })
}

func ipv4(prefixes []netip.Prefix) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(prefixes), func(p netip.Prefix) bool { return !p.Addr().Is4() })
}
