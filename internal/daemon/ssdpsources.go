package daemon

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/source/upnp"
	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

// ssdpSources is the part that learns the SSDP devices of each link that shares some.
type ssdpSources struct {
	infallible
	journal
	links  *links
	byName map[string]*ssdpSource
}

// An ssdpSource is that of one interface. Its subscribers outlive its sockets.
type ssdpSource struct {
	*upnp.Source
	problem   error
	index     int // of the interface that has the sockets, or 0
	group     *ssdp.Conn
	searcher  atomic.Pointer[ssdp.Conn]
	receiving sync.WaitGroup
	failure   chan error
}

func (p *ssdpSources) apply(r *revision) {
	former := p.byName
	p.byName = map[string]*ssdpSource{}
	for _, planned := range ssdpLinks(r.plan) {
		s := former[planned.Interface]
		delete(former, planned.Interface)
		if s == nil {
			s = new(ssdpSource)
			s.Source = upnp.New(upnp.Link{Search: s.search, Fetch: upnp.FetcherOn(planned.Interface)})
		}
		p.byName[planned.Interface] = s
		before := s.problem
		s.follow(planned.State, r.plan, p.links.failed)
		if s.problem != nil {
			r.retryIn(retryTime)
		}
		if s.problem != nil && describe(s.problem) != describe(before) {
			name := wire.Printable(planned.Interface)
			p.event(p.log.Warn().Str("link", name), "SSDP devices cannot be heard on "+name+": "+s.problem.Error())
		}
	}
	for _, s := range former {
		r.afterwards(s.close)
	}
}

func ssdpLinks(p *plan.Plan) []plan.Link {
	isShared := map[wire.Name]bool{}
	for _, z := range p.Bridge.Zones {
		isShared[z.Domain.Fold()] = slices.ContainsFunc(z.Rules, func(r bridge.Rule) bool { return len(r.SSDP) > 0 })
	}
	return slices.DeleteFunc(slices.Clone(p.Published()), func(l plan.Link) bool { return !isShared[l.Domain.Fold()] })
}

func (s *ssdpSource) follow(iface ifwatch.Interface, p *plan.Plan, failed chan<- struct{}) {
	var subnets []netip.Prefix
	for _, addr := range ipv4(iface.Addrs) {
		subnets = append(subnets, addr.Masked())
	}
	s.problem = nil
	switch {
	case !iface.IsUp() || len(subnets) == 0: // the link has that problem already
		s.close()
	case len(s.failure) > 0:
		s.problem = <-s.failure
		s.close()
	case iface.Index != s.index:
		s.close()
		s.problem = s.open(iface.Interface, failed)
	}
	if s.index != 0 {
		s.Configure(subnets, p.Reconfirm.Wait)
	}
}

func (s *ssdpSource) open(iface net.Interface, failed chan<- struct{}) error {
	group, err := ssdp.Listen(iface, ssdp.Group)
	if err != nil {
		return err
	}
	searcher, err := ssdp.Listen(iface, netip.AddrPortFrom(netip.IPv4Unspecified(), ssdp.SearchPort))
	if err != nil {
		group.Close()
		return err
	}
	conns := []*ssdp.Conn{group, searcher}
	s.index, s.group, s.failure = iface.Index, group, make(chan error, len(conns))
	s.searcher.Store(searcher)
	for _, conn := range conns {
		s.receiving.Go(func() { s.receive(conn, failed) })
	}
	return nil
}

func (s *ssdpSource) receive(conn *ssdp.Conn, failed chan<- struct{}) {
	buf := make([]byte, ssdp.MaxMessage+1)
	for {
		data, from, err := conn.Receive(buf)
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			s.failure <- err
			select {
			case failed <- struct{}{}:
			default:
			}
			return
		}
		s.Hear(data, from.Addr())
	}
}

func (s *ssdpSource) search(data []byte) error {
	return s.searcher.Load().Send(data, netip.Addr{}, ssdp.Group) // it has subnets only after an open
}

func (s *ssdpSource) close() {
	if s.index != 0 {
		s.group.Close()
		s.searcher.Load().Close()
		s.receiving.Wait()
		s.index, s.failure = 0, nil
	}
	s.Close()
}

func (p *ssdpSources) report(state *status.State) {
	for _, planned := range p.links.planned {
		if s := p.byName[planned.Interface]; s != nil {
			state.SSDPSources = append(state.SSDPSources, status.SSDPSource{Interface: planned.Interface, Problem: describe(s.problem), Stats: s.Stats})
		}
	}
}

func (p *ssdpSources) stop(context.Context, parting) {
	for _, s := range p.byName {
		s.close()
	}
}
