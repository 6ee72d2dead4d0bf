package doctor

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

// exchange sends a message from local twice, and passes on what comes back until heard has had enough.
func exchange(ctx context.Context, iface ifwatch.Interface, local, to netip.AddrPort, message []byte, heard func(data []byte, from netip.Addr) (isEnough bool)) error {
	conn, err := ssdp.Listen(iface.Interface, local)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var reader sync.WaitGroup
	reader.Go(func() {
		defer stop()
		buf := make([]byte, ssdp.MaxMessage+1)
		for {
			data, from, err := conn.Receive(buf)
			if err != nil || heard(data, from.Addr()) {
				return
			}
		}
	})
	for round := 0; round < 2 && err == nil && ctx.Err() == nil; round++ {
		err = conn.Send(message, netip.Addr{}, to)
		pause(ctx, askEvery)
	}
	conn.Close()
	reader.Wait()
	return err
}

// tryPort finds whether a port passes this machine's firewall, by the same loop as a [probe].
func tryPort(ctx context.Context, iface ifwatch.Interface, port uint16) finding {
	const step = "ssdp"
	name := wire.Printable(iface.Name)
	group, echo, isEchoed := netip.AddrPortFrom(ssdp.Group.Addr(), port), ssdp.NewSearch("doctor:"+rand.Text()), false
	err := exchange(ctx, iface, group, group, echo, func(data []byte, _ netip.Addr) bool {
		isEchoed = bytes.Equal(data, echo)
		return isEchoed
	})
	udp := fmt.Sprint("UDP ", port)
	switch {
	case err != nil:
		return fault(step, "cannot try "+udp+" on "+them+": "+escape.Error(err).Error(), "SSDP needs an IPv4 address there, and the firewall must let it out").about(name)
	case !isEchoed:
		return fault(step, "this machine's firewall drops inbound "+udp+" on "+them,
			fmt.Sprintf(`let it in, ahead of any rule that drops it; in nftables' input chain: iifname "%s" udp dport %d accept`, them, port)).about(name)
	}
	return ok(step, udp+" passes on "+them).about(name)
}

// examineSSDP says whether the sources among the examined interfaces are heard, and the targets answered.
func (p *proxy) examineSSDP(ctx context.Context) []finding {
	in := p.plan.Ingress(p.config)
	return slices.Concat(inParallel(p.ifaces, func(iface ifwatch.Interface) (findings []finding) {
		_, isExamined := p.hearings[iface.Name]
		isSource, isTarget := slices.Contains(in.SSDPSources.Names, iface.Name), slices.Contains(in.SSDPTargets.Names, iface.Name)
		if !isExamined || !isSource && !isTarget {
			return nil
		}
		findings = append(findings, tryPort(ctx, iface, ssdp.Group.Port()))
		if isSource {
			findings = append(findings, tryPort(ctx, iface, ssdp.SearchPort))
		}
		if isTarget && !findings[0].isFault() {
			findings = append(findings, searchOn(ctx, iface).judge(`see "shares and mirrors" below`))
		}
		return findings
	})...)
}

// A search is what a client finds by SSDP on one interface.
type search struct {
	iface string
	err   error
	// far has the set of each device beyond the network, by its LOCATION. It may be empty.
	far map[netip.AddrPort]string
	// standIn has answered for one of them from its own address.
	standIn netip.Addr
}

func searchOn(ctx context.Context, iface ifwatch.Interface) search {
	s := search{iface: wire.Printable(iface.Name), far: map[netip.AddrPort]string{}}
	if lacksIPv4Subnet(iface) {
		return s
	}
	anyPort := netip.AddrPortFrom(netip.IPv4Unspecified(), 0)
	s.err = exchange(ctx, iface, anyPort, ssdp.Group, ssdp.NewClientSearch(ssdp.All), func(data []byte, from netip.Addr) bool {
		m, err := ssdp.Parse(data)
		at, hasLocation := m.Advert().Location()
		if err != nil || !hasLocation || !at.Addr().IsGlobalUnicast() || isNeighbour([]ifwatch.Interface{iface}, at.Addr()) {
			return false
		}
		s.far[at] = cmp.Or(s.far[at], ssdp.SetOf(m.Type()))
		if from != at.Addr() {
			s.standIn = from
		}
		return len(s.far) >= maxHeard
	})
	return s
}

// shared names each device by its address, as only its description has its name.
func (s search) shared() (devices []catalog.Summary) {
	for _, at := range slices.SortedFunc(maps.Keys(s.far), netip.AddrPort.Compare) {
		set := dnssd.SSDPSet(cmp.Or(s.far[at], dnssd.OtherUPnP))
		devices = append(devices, catalog.Summary{Instance: at.Addr().String(), Type: set, Port: at.Port(), Addresses: []netip.Addr{at.Addr()}, SSDP: true})
	}
	return devices
}

// judge is told what to say if nothing is found.
func (s search) judge(hint string) finding {
	const step = "ssdp"
	var names []string
	for _, device := range s.shared() {
		names = append(names, label(device))
	}
	found := "a search on " + s.iface + " finds " + few(names)
	switch {
	case s.err != nil:
		return note(step, "cannot search on "+s.iface+": "+escape.Error(s.err).Error())
	case len(names) == 0:
		return note(step, "a search on "+them+" finds no device of another network; "+hint).about(s.iface)
	case s.standIn.IsValid():
		return warning(step, found+", but answered from "+s.standIn.String()+", so Chrome, Sonos and LG apps will fail",
			"give the proxy CAP_NET_RAW, with which it answers from each device's address")
	}
	return ok(step, found+", answered from each device's address")
}
