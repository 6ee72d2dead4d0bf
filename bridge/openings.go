package bridge

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/inventory"
	"github.com/sdproxy/sdproxy/internal/opening"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// This file has the firewall follow the shares that open it. The zone's survey asks
// it what each device is due, and tells the firewall before it tells the bridge.

// A gateway is what one interface may reach through the shares of one width.
type gateway struct {
	iface string
	width opening.Width
	scope *scope // a copy without views, which needs no lock
}

func (o *origin) opensFirewall() bool {
	return slices.ContainsFunc(o.rules, func(r access.Rule) bool { return r.Open != opening.None })
}

// guardOf returns nil if nothing is opened or remembered for o.
func (l *layout) guardOf(o *origin) *inventory.Guard {
	guard := &inventory.Guard{Provenance: o.provenance}
	if o.wakesByDevice() {
		guard.Sleepers = l.Survey.Sleepers
	}
	if l.Survey.Firewall != nil && o.opensFirewall() {
		guard.Firewall, guard.Openings = l.Survey.Firewall, l.openingsOf(o)
	}
	if guard.Firewall == nil && guard.Sleepers == nil {
		return nil
	}
	return guard
}

func (l *layout) openingsOf(o *origin) func(*inventory.Device) []opening.Opening {
	var gateways []gateway
	for _, r := range o.rules {
		for _, iface := range r.Interfaces {
			isListed := func(g gateway) bool { return g.iface == iface && g.width == r.Open }
			if r.Open == opening.None || slices.ContainsFunc(gateways, isListed) {
				continue
			}
			client := lookup.Client{Role: lookup.WholeLink, Interface: iface}
			whole := l.classes.Machine.Decide(o.rules, client)
			gateways = append(gateways, gateway{iface, r.Open, l.detachedScope(o, whole.Opening(r.Open), client)})
		}
	}
	return func(d *inventory.Device) (all []opening.Opening) {
		for _, g := range gateways {
			all = append(all, g.openings(d)...)
		}
		return slices.DeleteFunc(all, func(o opening.Opening) bool { return l.classes.Machine.Has(o.Addr) })
	}
}

// provenance is for an address or an SRV.
func (o *origin) provenance(r wire.Record) source.Provenance {
	original, _ := r.MapNames(o.toSource)
	original.Name, _ = o.toSource(r.Name)
	return o.sources.Provenance(original)
}

// openings may list one several times.
func (g gateway) openings(d *inventory.Device) (openings []opening.Opening) {
	add := func(addrs []netip.Addr, protocol opening.Protocol, port uint16, judge func(*access.Device) access.Verdict) {
		if !judge(&d.Device).IsShown() {
			return
		}
		for _, addr := range addrs {
			o := opening.Opening{Interface: g.iface, Addr: addr, Protocol: protocol, Port: port}
			isRepeat := slices.Contains(openings[max(0, len(openings)-len(addrs)):], o) // as for a print server's queues
			if !isRepeat && g.gets(d, addr) && judge(d.Selves[addr]).IsShown() {
				openings = append(openings, o)
			}
		}
	}
	if g.width == opening.Devices && d.Host != "" {
		add(d.Own, 0, 0, func(as *access.Device) access.Verdict { return g.scope.verdictOnHost(nil, as) })
	}
	for i, service := range d.Services {
		judge := func(as *access.Device) access.Verdict { return g.scope.verdictOn(service.Name, as) }
		switch {
		case g.width == opening.Devices:
			add(d.Served[i], 0, 0, judge)
		case service.SRV.Port() != 0:
			add(d.Served[i], protocolOf(service), service.SRV.Port(), judge)
		}
	}
	return openings
}

// gets reports whether the interface's clients are given one of d's addresses.
func (g gateway) gets(d *inventory.Device, addr netip.Addr) bool {
	return addr.IsGlobalUnicast() && g.scope.usable(addr) && g.scope.faultOfClaim(wire.NewAddress(d.HostName, 0, addr)) == noFault
}

func protocolOf(s catalog.Service) opening.Protocol {
	if _, serviceType, _ := s.Parts(); strings.HasSuffix(serviceType, "._tcp") {
		return opening.TCP
	}
	return opening.UDP
}

// needsOpening reports whether r is what a client connects by, so that it must
// not get r before the firewall is open. A reload takes back nothing for that.
func (v *view) needsOpening(r wire.Record) bool {
	isWayIn := r.Type == dns.TypeSRV || isAddressType(r.Type)
	return v.scope.opens && v.key.kind == answersView && isWayIn && !v.bridge().isReloading
}

// awaitsOpening reports whether e must stay hidden for the firewall's sake.
func (e *entry) awaitsOpening() bool {
	if !e.isUnopened {
		return false
	}
	s := e.view.scope
	subject, _ := s.subjectOf(e.Record)
	d := s.survey.DeviceOf(subject)
	if d == nil || !d.IsOpened(e.Record) {
		return true
	}
	awaitsAddress := len(d.Addrs) == 0 && e.gate != nil && e.gate.key.kind == addressesView
	return awaitsAddress
}

func (v *view) awaitsOpening() bool {
	for _, e := range v.entries.All() {
		if e.awaitsOpening() {
			return true
		}
	}
	return false
}
