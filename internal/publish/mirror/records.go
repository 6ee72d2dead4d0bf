package mirror

import (
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// TTLs of RFC 6762 §10.
const (
	hostTTL  = 120
	otherTTL = 4500
)

// CopyTTLs are all that [copyTTL] gives.
var CopyTTLs = []uint32{hostTTL - 1, hostTTL - 2, otherTTL - 1, otherTTL - 2}

// copyTTL is just under the usual one, and never the device's. That is how
// [mdns.Copies] knows a copy that a reflector has brought back.
func copyTTL(usual uint32, original wire.Record) uint32 {
	if original.TTL == usual-1 {
		return usual - 2
	}
	return usual - 1
}

// group returns r's records under a name on the link.
func (r *replica) group(local wire.Name) mdns.Group {
	group := mdns.Group{Name: local}
	if r.showsService() {
		group = r.serviceGroup(local)
	}
	if r.wantedAsHost || r.services.Len() > 0 {
		for _, address := range *r.addresses {
			address.Name, address.TTL = local, copyTTL(hostTTL, address)
			group.Unique = append(group.Unique, address)
		}
	}
	return group
}

// hostName returns the name that e's host has, or would have, on the link, while
// its service r is called local.
func (r *replica) hostName(e endpoint, local wire.Name) wire.Name {
	switch {
	case e.host == nil:
		target, _ := e.srv.Target()
		return target
	case e.host == r:
		return local
	case e.host.local.IsRoot():
		return e.host.ownName()
	}
	return e.host.local
}

func (r *replica) serviceGroup(local wire.Name) mdns.Group {
	// What the device has not said is neither invented nor denied.
	group := mdns.Group{Name: local, Partial: r.shown.SRV.Type == 0 || r.shown.TXT.Type == 0}
	add := func(rr wire.Record, usualTTL uint32) {
		rr.Name, rr.TTL = local, copyTTL(usualTTL, rr)
		group.Unique = append(group.Unique, rr)
	}
	first := endpoint{r.shown.SRV, r.host}
	if r.shown.SRV.Type != 0 {
		for _, e := range append([]endpoint{first}, r.others...) {
			srv, _ := e.srv.MapNames(func(wire.Name) (wire.Name, bool) { return r.hostName(e, local), true })
			add(srv, hostTTL)
		}
	}
	if r.shown.TXT.Type != 0 {
		for _, txt := range append([]wire.Record{r.shown.TXT}, r.shown.OtherTXTs...) {
			add(r.localTXT(txt, r.hostName(first, local)), otherTTL)
		}
	}
	for _, ptr := range r.shown.Lists {
		list := localList(ptr)
		group.Shared = append(group.Shared, wire.NewPTR(list, copyTTL(otherTTL, ptr), local))
		if parsed, _ := dnssd.Parse(list, dnssd.Local); parsed.Shape == dnssd.Type {
			group.Shared = append(group.Shared, typePTR(list))
		}
	}
	return group
}

// localTXT has the URLs that name r's host follow it to its name on the link. A
// proxy from before [lookup.Copy] gives them in its own domain. Other hosts in .local
// get the suffix, or a URL could lead to a device here of the same name.
func (r *replica) localTXT(txt wire.Record, host wire.Name) wire.Record {
	target, _ := r.shown.SRV.Target()
	given := target
	if r.host != nil {
		given = r.host.deviceName()
	}
	if r.zone.suffix != "" && r.isCast() {
		txt = withCastSuffix(txt, r.zone.suffix)
	}
	return dnssd.RewriteURLs(txt, func(urlHost string) (string, bool) {
		isRenamed := strings.EqualFold(urlHost, dnssd.URLHost(given)) && !host.Equal(given)
		if isRenamed || r.zone.IsRemote && strings.EqualFold(urlHost, dnssd.URLHost(target)) {
			return dnssd.URLHost(host), true
		}
		return suffixedURLHost(urlHost, r.zone.suffix)
	})
}

func (r *replica) isCast() bool {
	parsed, _ := dnssd.Parse(r.source, r.zone.Domain)
	return parsed.Type == "_googlecast._tcp"
}

// ownHostName returns the SRV's target on the link, if the host has no rival.
func (r *replica) ownHostName() wire.Name {
	if r.host != nil {
		return r.host.ownName()
	}
	target, _ := r.shown.SRV.Target()
	return target
}

func typePTR(list wire.Name) wire.Record { return wire.NewPTR(dnssd.LocalTypes, otherTTL-1, list) }

// localList returns the name that a PTR's list has on the link.
func localList(ptr wire.Record) wire.Name {
	domain, _ := dnssd.DomainOf(ptr.Name)
	list, _ := ptr.Name.Rebase(domain, dnssd.Local)
	return list
}
