package mirror

import (
	"slices"
	"unique"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// A replica is one name of a source: a service, a host, or both at once.
type replica struct {
	source wire.Name
	zone   *Zone
	naming

	// As a service. A lone TXT record has no SRV.
	shown *catalog.Service // never nil
	host  *replica         // nil if the SRV's target needs no copy
	// others are its further SRVs that lead somewhere.
	others []endpoint

	// As a host.
	addresses    *[]wire.Record
	services     smallmap.Map[*replica, struct{}]
	wantedAsHost bool // by a question for its name
}

// An endpoint is an SRV and its host, which is nil if it needs no copy.
type endpoint struct {
	srv  wire.Record
	host *replica
}

// hosts returns those that r's SRVs name, apart from r itself.
func (r *replica) hosts() (hosts []*replica) {
	for _, e := range append([]endpoint{{host: r.host}}, r.others...) {
		if e.host != nil && e.host != r {
			hosts = append(hosts, e.host)
		}
	}
	return hosts
}

// noService is shown by a replica that is only a host.
var noService = new(catalog.Service)

// A nameKey stands for a name in any case, with one copy of it for all mirrors.
type nameKey = unique.Handle[wire.Name]

func keyOf(name wire.Name) nameKey { return unique.Make(name.Fold()) }

func (r *replica) isService() bool { return r.shown.SRV.Type != 0 || r.shown.TXT.Type != 0 }

// replicaOf returns the replica for a name of the source, or nil if the name
// needs no copy. It lasts only if it is given a purpose before it is settled.
func (m *Mirror) replicaOf(name wire.Name) *replica {
	zone, source, ok := m.locate(name)
	if !ok {
		return nil
	}
	r := m.replicas[keyOf(source)]
	if r == nil {
		r = &replica{source: source, zone: zone, shown: noService}
		m.replicas[keyOf(source)] = r
		m.inheritAlias(r)
	}
	r.zone = zone
	return r
}

// applyService brings a replica in line with its source, and returns its key.
func (m *Mirror) applyService(s catalog.Service) (key nameKey) {
	m.learnSubzone(s)
	r := m.replicaOf(s.Name)
	if r == nil {
		return nameKey{}
	}
	m.setService(r, &s)
	if s.HostAnnounced && r.host != nil {
		m.responder.Announce(r.host.local)
	}
	if s.Announced {
		m.responder.Announce(r.local)
	}
	return keyOf(r.source)
}

// withOwnLists returns s without any list of another type, which must not be
// able to smuggle it in.
func withOwnLists(s *catalog.Service) *catalog.Service {
	_, serviceType, _ := s.Parts()
	isOfAnotherType := func(ptr wire.Record) bool {
		list, _ := dnssd.Parse(localList(ptr), dnssd.Local)
		return list.Type != serviceType
	}
	if !slices.ContainsFunc(s.Lists, isOfAnotherType) {
		return s
	}
	own := *s
	own.Lists = slices.DeleteFunc(slices.Clone(s.Lists), isOfAnotherType)
	return &own
}

func (m *Mirror) setService(r *replica, s *catalog.Service) {
	s = withOwnLists(s)
	former, wasService := r.hosts(), r.isService()
	for _, ptr := range s.Lists {
		m.noteList(localList(ptr))
	}
	r.services.Delete(r)
	for _, host := range former {
		host.services.Delete(r)
	}
	r.shown, r.host, r.others = noService, nil, nil
	switch {
	case len(s.Lists) == 0 && !s.ByName:
	case s.SRV.Type != 0:
		m.setEndpoints(r, s)
	case s.ByName && !s.LostSRV:
		r.shown = &catalog.Service{TXT: s.TXT, OtherTXTs: s.OtherTXTs}
		if !wasService && r.isService() {
			// It may be what a dead device has left in the cache.
			_ = m.source.Reconfirm(r.shown.TXT, m.config.Client)
		}
	}
	m.settleWithHost(r)
	for _, host := range former {
		if !slices.Contains(r.hosts(), host) {
			m.settle(host)
		}
	}
}

func (m *Mirror) setEndpoints(r *replica, s *catalog.Service) {
	host, ok := m.useHost(r, s.SRV, &s.Addresses)
	if !ok {
		return
	}
	r.shown, r.host = s, host
	for _, other := range s.OtherSRVs {
		host, ok = m.useHost(r, other.SRV, &other.Addresses)
		if ok {
			r.others = append(r.others, endpoint{other.SRV, host})
		}
	}
}

// useHost has the target of a service's SRV copied, if it needs to be. It reports
// false if the SRV would lead nowhere.
func (m *Mirror) useHost(service *replica, srv wire.Record, addresses *[]wire.Record) (host *replica, ok bool) {
	target, _ := srv.Target()
	if _, _, isCopied := m.locate(target); !isCopied {
		return nil, true
	}
	addresses = routable(addresses)
	if len(*addresses) == 0 {
		return nil, false
	}
	host = m.replicaOf(target)
	host.addresses = addresses
	host.services.Set(service, struct{}{})
	return host, true
}

// applyHost is applyService for a host that was asked for by name.
func (m *Mirror) applyHost(h catalog.Host) (key nameKey) {
	r := m.replicaOf(h.Name)
	if r == nil {
		return nameKey{}
	}
	addresses := routable(&h.Addresses)
	r.wantedAsHost = len(*addresses) > 0
	if r.wantedAsHost {
		r.addresses = addresses
	}
	m.settle(r)
	if h.Announced {
		m.responder.Announce(r.local)
	}
	return keyOf(r.source)
}

// routable leaves out link-local addresses, which keep_unusable lets through.
func routable(addresses *[]wire.Record) *[]wire.Record {
	isLinkLocal := func(r wire.Record) bool {
		addr, _ := r.Addr()
		return addr.IsLinkLocalUnicast()
	}
	if !slices.ContainsFunc(*addresses, isLinkLocal) {
		return addresses
	}
	kept := slices.DeleteFunc(slices.Clone(*addresses), isLinkLocal)
	return &kept
}

// settleWithHost settles a service between two looks at its host: the service
// needs the host's name, and the host is published for the service's sake.
func (m *Mirror) settleWithHost(r *replica) {
	hosts := r.hosts()
	for _, each := range slices.Concat(hosts, []*replica{r}, hosts) {
		m.settle(each)
	}
}

// settle publishes what r has to show, withdraws the rest, and forgets r if
// nothing needs it.
func (m *Mirror) settle(r *replica) {
	before := r.local
	if r.showsService() || r.showsHost() {
		m.takeName(r)
	} else {
		m.releaseName(r)
	}
	if !r.local.IsRoot() {
		m.publish(r, r.group(r.local))
	}
	if r.local != before {
		m.settleServices(r)
	}
	isUnused := !r.isService() && r.services.Len() == 0 && !r.wantedAsHost
	if isUnused && m.replicas[keyOf(r.source)] == r {
		m.endTrial(r)
		delete(m.displaced, r)
		delete(m.replicas, keyOf(r.source))
	}
}

func (m *Mirror) publish(r *replica, group mdns.Group) {
	group.Owner = m.ownerOf(r).Asker()
	m.keeping.noteChange()
	m.responder.Publish(group)
}

// ownerOf returns whose turns r uses: its device's, or those of the client that
// is waiting for a host.
func (m *Mirror) ownerOf(r *replica) fair.Party {
	if r.services.Len() > 0 {
		r = r.services.KeyAt(0)
	}
	owner := fair.Party{Network: r.zone.Domain.String(), Addr: r.shown.Sender}
	if i := m.interests.byName[r.ownName().Fold()]; i != nil && i.asker.IsValid() && len(r.shown.Lists) == 0 {
		return fair.Party{Addr: i.asker}
	}
	if addresses := r.shown.Addrs(); !owner.Addr.IsValid() && len(addresses) > 0 {
		owner.Addr = addresses[0]
	}
	return owner
}

// settleServices is for a host whose name has changed.
func (m *Mirror) settleServices(host *replica) {
	for _, service := range slices.Collect(host.services.Keys()) {
		m.settle(service)
	}
}

func (r *replica) showsService() bool {
	hostHasName := r.host == nil || r.host == r || !r.host.local.IsRoot() || r.host.standing == reflected
	return r.isService() && hostHasName
}

func (r *replica) showsHost() bool {
	if r.wantedAsHost && r.standing == underOwnName {
		return true
	}
	for service := range r.services.All() {
		// It keeps its name while a service is held back, but is not renamed for it.
		if service.standing.isPublished() || service.standing == held && r.standing == underOwnName {
			return true
		}
	}
	return false
}
