package mdns

import (
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// An outsider is a host outside .local whose address came with an SRV that names
// it. No device may speak for such a name, so it is cached as one in .local, which
// any device could have taken: box.lan as box-lan.local.

// outsiders holds the names that the devices use, by the folded ones in the cache.
type outsiders map[wire.Name]wire.Name

// localNameOf fails for a host that needs no other name, or can have none.
func localNameOf(host wire.Name) (local wire.Name, ok bool) {
	if host.IsRoot() || host.Within(dnssd.Local) || host.Within(arpa) && !host.Within(homeArpa) {
		return local, false
	}
	label := strings.Join(slices.Collect(host.Labels()), "-")
	local, err := dnssd.Local.Child(label)
	return local, err == nil
}

var homeArpa = wire.MustName("home.arpa")

// renameOutsiders puts the outsiders of a response into .local. It returns the
// names that are new, for [Link.forgetUncached].
func (l *Link) renameOutsiders(m *message, now instant) (added []wire.Name) {
	sections := [...][]record{m.answers, m.authorities, m.additionals}
	var addressed []wire.Name
	for _, section := range sections {
		for _, r := range section {
			switch {
			case !isAddress(r.Type) || r.TTL == 0:
			case r.Name.Within(dnssd.Local):
				l.evictOutsider(r.Name.Fold(), now)
			default:
				addressed = append(addressed, r.Name)
			}
		}
	}
	if len(addressed) == 0 && len(l.outsiders) == 0 {
		return nil
	}
	for _, section := range sections {
		for _, r := range section {
			host, _ := r.Target()
			if r.Type != dns.TypeSRV || !slices.ContainsFunc(addressed, host.Equal) {
				continue
			}
			if local, ok := localNameOf(host); ok && !l.nodes[local.Fold()].hasAddress() {
				l.outsiders[local.Fold()], added = host, append(added, local.Fold())
			}
		}
	}
	for _, section := range sections {
		for i := range section {
			switch r := &section[i]; {
			case r.Type == dns.TypeSRV:
				r.Record, _ = r.MapNames(func(host wire.Name) (wire.Name, bool) { return l.outsiders.cachedName(host), true })
			case isAddress(r.Type):
				r.Name = l.outsiders.cachedName(r.Name)
			}
		}
	}
	return added
}

// evictOutsider gives a name back to its real owner. The SRVs that lead there
// may be either's, so they are asked for.
func (l *Link) evictOutsider(name wire.Name, now instant) {
	if _, ok := l.outsiders[name]; !ok {
		return
	}
	delete(l.outsiders, name)
	n := l.nodes[name]
	for e := range n.answers(dns.TypeANY) {
		if isAddress(e.Type) {
			l.condemn(e, reconfirm.Withdrawn, now)
		}
	}
	for e := range n.referrers.all() {
		if e.Type == dns.TypeSRV {
			l.condemn(e, reconfirm.HalfWithdrawn, now)
		}
	}
}

// forgetUncached drops the outsiders for which the cache had no room.
func (l *Link) forgetUncached(names []wire.Name) {
	for _, name := range names {
		if l.nodes[name] == nil {
			delete(l.outsiders, name)
		}
	}
}

func (o outsiders) cachedName(host wire.Name) wire.Name {
	if local, ok := localNameOf(host); ok && o[local.Fold()].Equal(host) {
		return local
	}
	return host
}

// spoken returns q as the device would know it.
func (o outsiders) spoken(q wire.Question) wire.Question {
	if host, ok := o[q.Name.Fold()]; ok {
		q.Name = host
	}
	return q
}
