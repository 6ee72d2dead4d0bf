package inventory

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/opening"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	// WarmUp is for the types to be listed and then their services.
	WarmUp = time.Second
	// maxDeparted is how many hosts that have left still have their names remembered.
	maxDeparted = 1024
)

// An assembly sorts services into hosts.
type assembly struct {
	zone     *Zone
	began    time.Time
	hosts    map[Subject]*host
	homes    map[wire.Name]*host    // by folded instance
	labelled map[string][]wire.Name // the instances that name a host, by folded label
	hostless map[wire.Name]hostless
	departed []*host
	byAddr   map[netip.Addr]*host // by the IPv4 addresses that they give by mDNS

	unheard, unlocated map[*host]struct{}
	changed            map[*host]struct{}
	changes            map[Subject]*Device // nil for what has gone

	firewall       opening.Firewall
	opened, closed []opening.Opening
}

// A hostless service has no SRV.
type hostless struct {
	catalog.Service
	since time.Time
	// describes is its label if it is device information, and otherwise empty.
	describes string
}

type host struct {
	subject  Subject
	name     wire.Name
	services map[wire.Name]catalog.Service // by folded name
	own      []wire.Record                 // its addresses, if it is followed by name
	// ssdp has the addresses of those of services that stand for SSDP devices.
	ssdp    map[wire.Name][]wire.Record
	indexed []netip.Addr // its keys in byAddr
	// isNameless is set if it is known only by SSDP.
	isNameless bool
	// arrived is zero while it is away.
	arrived    time.Time
	isHeardOut bool
	location
	memory
	witnesses map[wire.Key]witness
	namers    map[string][]witness
	// isPartlyTied is set if a new sender, of which no source tells, could tie more.
	isPartlyTied bool
	openings     []opening.Opening
}

func newAssembly(began time.Time) *assembly {
	return &assembly{
		began: began, hosts: map[Subject]*host{}, homes: map[wire.Name]*host{}, labelled: map[string][]wire.Name{}, hostless: map[wire.Name]hostless{},
		byAddr:  map[netip.Addr]*host{},
		unheard: map[*host]struct{}{}, unlocated: map[*host]struct{}{}, changed: map[*host]struct{}{}, changes: map[Subject]*Device{},
	}
}

func (a *assembly) configure(zone *Zone) {
	a.zone = zone
	for _, h := range a.hosts {
		a.touch(h)
	}
}

// HostSubject returns the subject for a host, which is the same host in both domains.
func HostSubject(host, domain, hostDomain wire.Name) Subject {
	if host.Within(domain) && (!host.Within(hostDomain) || domain.Len() > hostDomain.Len()) {
		host, _ = host.Rebase(domain, hostDomain)
	}
	return Subject{host.Fold(), dnssd.Host}
}

func (a *assembly) host(name wire.Name) *host {
	subject := HostSubject(name, a.zone.Domain, a.zone.HostDomain)
	h := a.hosts[subject]
	if h == nil {
		h = &host{subject: subject, name: name, services: map[wire.Name]catalog.Service{}}
		a.hosts[subject] = h
	}
	a.touch(h)
	return h
}

func (a *assembly) touch(h *host) { a.changed[h], a.unlocated[h] = struct{}{}, struct{}{} }

func (a *assembly) apply(services []catalog.Service, hosts []catalog.Host) {
	for _, s := range services {
		a.applyService(s)
	}
	for _, h := range hosts {
		a.host(h.Name).own = h.Addresses
	}
	if len(services) > 0 {
		a.adoptDeviceInfo()
	}
	a.indexAddresses()
}

// labelOf returns what the services of one device share. A remote may span several
// links, each with a domain.
func (a *assembly) labelOf(s catalog.Service) string {
	instance, _, domain := s.Parts()
	if a.zone.IsRemote {
		instance += "." + domain.String()
	}
	return dnssd.Fold(instance)
}

func (a *assembly) applyService(s catalog.Service) {
	key := s.Name.Fold()
	home := a.homes[key]
	former, wasHostless := a.hostless[key]
	delete(a.hostless, key)
	a.evict(key)
	hasRecords := s.SRV.Type != 0 || s.TXT.Type != 0 && !s.LostSRV
	isThere := len(s.Lists) > 0 || s.ByName && hasRecords
	if wasThere := home != nil || wasHostless; wasThere != isThere {
		a.note(s, isThere)
	}
	subject := Subject{key, dnssd.Instance}
	switch target, hasHost := s.SRV.Target(); {
	case !isThere:
		a.changes[subject] = nil
	case isSSDP(s) && len(s.Addresses) > 0:
		a.houseSSDP(key, s, a.ssdpHome(s, home))
	case hasHost && !isSSDP(s):
		h := a.host(target)
		h.name, h.services[key], a.homes[key] = target, s, h
		a.labelled[a.labelOf(s)] = append(a.labelled[a.labelOf(s)], key)
	default:
		if !wasHostless {
			former.since = time.Now()
		}
		former.Service = s
		if _, serviceType, _ := s.Parts(); serviceType == "_device-info._tcp" {
			former.describes = a.labelOf(s)
		}
		a.hostless[key] = former
		// It is never heard out, as it could be anyone's.
		d := &Device{Domain: a.zone.Domain, Services: []catalog.Service{s}}
		d.Names, d.Addrs = distinct(namesOf(s)), addrsOf(nil)
		a.changes[subject] = d
	}
}

func (a *assembly) evict(instance wire.Name) {
	h := a.homes[instance]
	if h == nil {
		return
	}
	label := a.labelOf(h.services[instance])
	delete(h.services, instance)
	delete(h.ssdp, instance)
	delete(a.homes, instance)
	a.touch(h)
	a.labelled[label] = slices.DeleteFunc(a.labelled[label], instance.Equal)
	if len(a.labelled[label]) == 0 {
		delete(a.labelled, label)
	}
}

// adoptDeviceInfo gives the lone TXT that describes a Mac or a NAS to the host whose
// services have its label.
func (a *assembly) adoptDeviceInfo() {
	for key, s := range a.hostless {
		if namesakes := a.labelled[s.describes]; s.describes != "" && len(namesakes) > 0 {
			h := a.homes[namesakes[0]]
			delete(a.hostless, key)
			h.services[key], a.homes[key] = s.Service, h
			a.touch(h)
		}
	}
}

func (a *assembly) note(s catalog.Service, isThere bool) {
	switch {
	case a.zone.Note == nil:
	case !isThere:
		a.zone.Note(catalog.Display(s.Name) + " left")
	case time.Since(a.began) > WarmUp:
		a.zone.Note(catalog.Display(s.Name) + " appeared")
	}
}

// takeChanges returns the device of each subject that has changed.
func (a *assembly) takeChanges() map[Subject]*Device {
	for h := range a.changed {
		a.noteComingOrGoing(h)
		if h.arrived.IsZero() {
			a.changes[h.subject] = nil
			a.reopen(h, nil)
			continue
		}
		d := a.describe(h)
		a.changes[h.subject] = d
		a.reopen(h, d)
		a.remember(h, d)
		for key := range h.services {
			a.changes[Subject{key, dnssd.Instance}] = d
		}
	}
	clear(a.changed)
	changes := a.changes
	a.changes = map[Subject]*Device{}
	return changes
}

func (a *assembly) noteComingOrGoing(h *host) {
	switch isThere := h.isThere(); {
	case isThere && h.arrived.IsZero():
		h.arrived, a.unheard[h] = time.Now(), struct{}{}
		a.departed = slices.DeleteFunc(a.departed, func(other *host) bool { return other == h })
	case isThere:
	case len(h.known) == 0:
		a.forget(h)
	case !h.arrived.IsZero():
		h.arrived, h.isHeardOut, h.location, h.addrs = time.Time{}, false, location{}, nil
		delete(a.unheard, h)
		a.departed = append(a.departed, h)
		if len(a.departed) > maxDeparted {
			a.forget(a.departed[0])
			a.departed = a.departed[1:]
		}
	}
}

func (a *assembly) forget(h *host) {
	if h.isThere() { // it has just come back
		return
	}
	h.arrived = time.Time{}
	delete(a.hosts, h.subject)
	delete(a.unheard, h)
	delete(a.unlocated, h)
}

func (h *host) isThere() bool { return len(h.services)+len(h.own) > 0 }

func (h *host) addresses() []wire.Record {
	records := slices.Clip(h.mdnsAddresses())
	for _, addresses := range h.ssdp {
		records = append(records, addresses...)
	}
	return records
}

func (h *host) mdnsAddresses() []wire.Record {
	for key, s := range h.services {
		if len(s.Addresses) > 0 && h.ssdp[key] == nil {
			return slices.Concat(s.Addresses, h.own)
		}
	}
	return h.own
}

func (a *assembly) describe(h *host) *Device {
	d := &Device{Domain: a.zone.Domain, HostName: h.name}
	d.Services = slices.SortedFunc(maps.Values(h.services), func(a, b catalog.Service) int { return a.Name.Compare(b.Name) })
	d.Names, d.Addrs, d.IsHeardOut = h.updateNames(h.services), addrsOf(h.addresses()), h.isHeardOut
	d.FormerAddrs, d.Matched = h.updateAddrs(d.Addrs), new(sync.Map)
	host := h.name
	if h.subject.Name.Within(a.zone.HostDomain) {
		host, _ = h.subject.Name.Rebase(a.zone.HostDomain, wire.Name{})
	}
	d.Host = strings.Join(slices.Collect(host.Labels()), ".")
	if a.zone.IsRemote && h.subject.Name.Within(a.zone.HostDomain) {
		d.ShorterHosts = dnssd.ShorterHosts(d.Host)
	}
	if h.isNameless {
		d.HostName, d.Host = wire.Name{}, ""
	}
	h.describeMACs(&d.Device, a.zone)
	d.Ties = h.tie(d, a.zone)
	return d
}

func distinct(texts []string) []string {
	slices.Sort(texts)
	return slices.Compact(texts)
}
