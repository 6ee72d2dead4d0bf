package plan

import (
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/source/declared"
	"github.com/sdproxy/sdproxy/internal/source/ipp"
	"github.com/sdproxy/sdproxy/wire"
)

// Declared is the services and printers of one domain.
type Declared struct {
	config.DeclaredDomain
	Entries []declared.Entry
	// HostDomain is where their hosts appear.
	HostDomain wire.Name
	// OnLink is set if a link has the domain now. Otherwise they have its zone to
	// themselves.
	OnLink bool
}

// declaredIn returns the entries of each domain in cfg.
func declaredIn(cfg *config.Config) (list []Declared) {
	entries := map[wire.Name][]declared.Entry{}
	for _, s := range cfg.Services {
		entries[s.Domain.Fold()] = append(entries[s.Domain.Fold()], declared.Entry{Service: &declared.Service{
			Name: s.Name, Type: s.Type, Subtypes: s.Subtypes, Host: s.HostName, Addresses: s.Addresses, Port: s.Port, TXT: s.TXT, Check: s.Check,
		}})
	}
	room := ipp.Room{Queues: min(cfg.Limits.RecordsPerName, cfg.Limits.Records/5), Bytes: cfg.Limits.Bytes} // a queue has five records or more
	for _, p := range cfg.Printers {
		entries[p.Domain.Fold()] = append(entries[p.Domain.Fold()], declared.Entry{Printer: &ipp.Target{URI: p.URI, Name: p.Name, Pin: p.Pin, Room: room}})
	}
	for _, domain := range cfg.DeclaredDomains() {
		list = append(list, Declared{DeclaredDomain: domain, HostDomain: domain.Domain, Entries: entries[domain.Domain.Fold()]})
	}
	return list
}

// planDeclared adds a zone for each domain that no link has. One that waits for
// an interface has that link's rules meanwhile, so that it is never more open.
func (p *planner) planDeclared() {
	for i, d := range p.Declared {
		p.declared[d.Domain.Fold()] = true
		if z := p.zone(d.Domain); z != nil {
			p.Declared[i].OnLink, p.Declared[i].HostDomain = true, z.HostDomain
		} else {
			p.addZone(bridge.Zone{Domain: d.Domain, HostDomain: d.Domain, Subnets: d.loopbacks()}, d.Rules)
		}
		for _, e := range d.Entries {
			p.spellOut(d.Domain, "", []string{e.Host()})
		}
		if z := p.zone(d.Domain); z != nil {
			z.HasOwnHosts = slices.ContainsFunc(d.Entries, mayBeOnLoopback)
		}
	}
}

// mayBeOnLoopback reports whether e is a printer at a loopback address, or at a
// name, which may lead to one.
func mayBeOnLoopback(e declared.Entry) bool {
	if e.Printer == nil {
		return false
	}
	addr, err := netip.ParseAddr(e.Printer.Host())
	return err != nil || addr.Unmap().IsLoopback()
}

// loopbacks returns the loopback addresses that entries name. The bridge withholds
// those outside a zone's subnets, but these were written on purpose.
func (d Declared) loopbacks() (subnets []netip.Prefix) {
	for _, e := range d.Entries {
		var addrs []netip.Addr
		if e.Service != nil {
			addrs = e.Service.Addresses
		} else if addr, err := netip.ParseAddr(e.Printer.Host()); err == nil {
			addrs = []netip.Addr{addr.Unmap()}
		}
		for _, addr := range addrs {
			if addr.IsLoopback() {
				subnets = append(subnets, netip.PrefixFrom(addr, addr.BitLen()))
			}
		}
	}
	slices.SortFunc(subnets, netip.Prefix.Compare)
	return slices.Compact(subnets)
}

// hasDeclared reports whether services or printers are declared in a domain.
func (p *Plan) hasDeclared(domain wire.Name) bool { return p.declared[domain.Fold()] }
