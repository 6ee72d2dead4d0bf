package daemon

import (
	"context"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/upnp"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// publishers is the part that answers SSDP on the links that it is shared with.
type publishers struct {
	infallible
	journal
	bridge *bridge.Bridge
	all    []*publisher
}

// A publisher outlasts its sockets, which follow the interface.
type publisher struct {
	*upnp.Publisher
	iface   ifwatch.Interface
	sockets *upnp.Sockets // nil while there are none
	problem error         // why they could not be opened
}

func (p *publishers) apply(r *revision) {
	former := p.all
	p.all = nil
	for _, planned := range r.plan.Links {
		config := publisherConfig(r.plan, planned)
		if len(config.Lists) == 0 {
			continue
		}
		var pub *publisher
		if i := slices.IndexFunc(former, func(pub *publisher) bool { return pub.iface.Name == planned.Interface }); i >= 0 {
			pub = former[i]
			former = slices.Delete(former, i, i+1)
		}
		switch {
		case pub == nil:
			pub = &publisher{Publisher: upnp.Start(p.bridge, config)}
		case r.scope != samePlan || !slices.Equal(pub.iface.Addrs, planned.State.Addrs):
			pub.Update(config)
		}
		p.all = append(p.all, pub)
		p.follow(pub, planned.State)
		if pub.problem != nil {
			r.retryIn(retryTime)
		}
	}
	r.afterwards(func() {
		ctx, cancel := context.WithTimeout(context.Background(), goodbyeTime)
		defer cancel()
		stopPublishers(ctx, former, sayGoodbye)
	})
}

func publisherConfig(p *plan.Plan, planned plan.Link) upnp.Config {
	config := upnp.Config{Interface: planned.Interface, Subnets: planned.State.Addrs}
	for _, feed := range p.FeedsTo(planned.Interface) {
		for _, serviceType := range feed.SSDP {
			if list, err := dnssd.Join(serviceType, feed.From); err == nil && !slices.Contains(config.Lists, list) {
				config.Lists = append(config.Lists, list)
			}
		}
	}
	return config
}

// follow gives pub sockets that suit iface, and logs what is newly wrong.
func (p *publishers) follow(pub *publisher, iface ifwatch.Interface) {
	if pub.sockets != nil && reflect.DeepEqual(ssdpAspect(pub.iface), ssdpAspect(iface)) {
		pub.iface = iface
		return
	}
	before := pub.status().Problems()
	pub.close()
	pub.iface, pub.problem = iface, nil
	if iface.IsUp() && len(ssdpAspect(iface).Addrs) > 0 {
		pub.sockets, pub.problem = upnp.Listen(iface, pub.Hear)
	}
	if pub.sockets != nil {
		pub.Attach(pub.sockets)
	}
	for _, problem := range pub.status().Problems() {
		if !slices.Contains(before, problem) {
			p.event(p.log.Warn(), problem.String())
		}
	}
}

// ssdpAspect returns iface without its IPv6 addresses, which come and go.
func ssdpAspect(iface ifwatch.Interface) ifwatch.Interface {
	iface.Addrs = slices.DeleteFunc(slices.Clone(iface.Addrs), func(p netip.Prefix) bool { return !p.Addr().Is4() })
	return iface
}

func (pub *publisher) close() {
	if pub.sockets != nil {
		pub.Attach(nil)
		pub.sockets.Close()
		pub.sockets = nil
	}
}

func (pub *publisher) status() status.SSDPTarget {
	target := status.SSDPTarget{Interface: pub.iface.Name, Problem: pub.problem, Stats: pub.Stats}
	if pub.sockets != nil {
		target.Undisguised = pub.sockets.Undisguised
	}
	return target
}

func (p *publishers) report(state *status.State) {
	for _, pub := range p.all {
		state.SSDPTargets = append(state.SSDPTargets, pub.status())
	}
}

func (p *publishers) stop(ctx context.Context, how parting) {
	stopPublishers(ctx, p.all, how)
	p.all = nil
}

// stopPublishers hands over no private interface, as that ends with this process.
func stopPublishers(ctx context.Context, all []*publisher, how parting) {
	var leaving sync.WaitGroup
	for _, pub := range all {
		leaving.Go(func() {
			defer pub.close()
			if how == handOver && !strings.HasPrefix(pub.iface.Name, config.PrivatePrefix) {
				pub.HandOver()
			} else {
				pub.Stop(ctx)
			}
		})
	}
	leaving.Wait()
}
