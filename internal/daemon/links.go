package daemon

import (
	"context"
	"errors"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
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

	state ifwatch.Interface
	// problem says why there are no sockets, and familyProblem why there is only one.
	problem, familyProblem error
	sockets                []socket
	stop                   context.CancelFunc // nil without sockets
	done                   chan struct{}
	formerDrops            uint64        // of sockets that are closed
	suspects               []wire.Record // yet to be doubted
}

// scan reads the interfaces.
func (d *Daemon) scan() ([]ifwatch.Interface, error) {
	ifaces, err := ifwatch.List()
	if err != nil {
		return nil, err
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
	return ifaces, nil
}

// updateLinks returns the links that are no longer planned, for the caller to
// close once nothing uses them.
func (d *Daemon) updateLinks() (removed []*link) {
	former := d.links
	d.links = map[string]*link{}
	for _, planned := range d.plan.Links {
		l, known := former[planned.Interface]
		delete(former, planned.Interface)
		if !known {
			l = &link{mdns: mdns.NewLink(d.plan.Cache)}
			l.verifier = reconfirm.New(l.mdns, d.plan.Reconfirm)
			l.mdns.Recognise(&d.copies, func(reflector netip.Addr) { d.warnOfReflector(planned.Interface, reflector) })
		}
		d.links[planned.Interface] = l
		l.mdns.SetLimits(d.plan.Cache)
		l.verifier.Configure(d.plan.Reconfirm)

		before, familyBefore := l.problem, l.familyProblem
		name := wire.Printable(planned.Interface)
		l.follow(planned.State)
		switch {
		case l.problem == nil && (before != nil || !known):
			entry := d.log.Info().Str("link", name)
			if planned.IsPublished() {
				entry.Stringer("domain", planned.Domain)
			}
			d.event(entry, "link "+name+" is up")
		case l.problem != nil && (before == nil || before.Error() != l.problem.Error()):
			d.event(d.log.Warn().Str("link", name), "link "+name+" is down: "+l.problem.Error())
		}
		switch {
		case l.familyProblem != nil && familyBefore == nil:
			d.event(d.log.Warn().Str("link", name), "link "+name+" has only one address family, and will try the other again: "+l.familyProblem.Error())
		case l.familyProblem == nil && familyBefore != nil && l.problem == nil:
			d.event(d.log.Info().Str("link", name), "link "+name+" has all its address families again")
		}
	}
	return slices.Collect(maps.Values(former))
}

func (d *Daemon) anyLinkNeedsRetry() bool {
	for _, l := range d.links {
		failed := l.problem != nil && l.state.IsUp() && len(l.state.Addrs) > 0
		if failed || l.familyProblem != nil || len(l.suspects) > 0 {
			return true
		}
	}
	return false
}

func (l *link) close() {
	l.verifier.Close()
	l.closeSockets()
	l.mdns.Flush()
}
