package bridge

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// maxTTL caps the TTLs of ordinary answers (RFC 8766 §5.5.1).
const maxTTL = 10

// administrative returns all the records of a name that the proxy answers for
// by itself (RFC 8766 §6). ok is false for other names.
func (l *layout) administrative(z *zone, name wire.Name, client lookup.Client) (records []wire.Record, ok bool) {
	if name.Equal(z.apex) {
		return l.apexRecords(z, client), true
	}
	if kind, domain, ok := cutEnumeration(name); ok && l.enumerated[domain.Fold()] {
		return l.enumeration(name, kind, domain, client), true
	}
	if server := z.server; server != nil && server.TLSA != "" {
		if owner, _ := server.Name.Child("_"+strconv.Itoa(int(server.PushPort)), "_tcp"); name.Equal(owner) {
			return []wire.Record{{Name: owner, Type: dns.TypeTLSA, TTL: maxTTL, Data: server.TLSA}}, true
		}
	}
	switch parsed, _ := dnssd.Parse(name, z.apex); {
	case parsed.Shape != dnssd.Type:
	case parsed.Type == dnssd.PushPrefix:
		owner, _ := dnssd.Join(dnssd.PushPrefix, z.apex)
		for _, s := range l.serversOf(z) {
			if s.PushPort != 0 && !l.WithholdPush {
				records = append(records, wire.NewSRV(owner, maxTTL, s.Priority, s.Weight, s.PushPort, s.Name))
			}
		}
		return records, true
	case strings.HasPrefix(parsed.Type, "_dns-llq"), strings.HasPrefix(parsed.Type, "_dns-update"): // §6.4
		return nil, true
	}
	return nil, z.server != nil || z.enumeration
}

func (l *layout) apexRecords(z *zone, client lookup.Client) []wire.Record {
	records := []wire.Record{l.soa(z)}
	for _, s := range l.serversOf(z) {
		records = append(records, wire.Record{Name: z.apex, Type: dns.TypeNS, TTL: maxTTL, Data: string(s.Name.Append(nil))})
	}
	if l.Signer != nil {
		records = append(records, l.Signer.Keys(z.apex)...)
	}
	if z.server != nil {
		addresses := z.server.Addresses
		if len(addresses) == 0 && client.Local.IsValid() && !client.Local.IsUnspecified() {
			addresses = []netip.Addr{client.Local}
		}
		for _, addr := range addresses {
			records = append(records, wire.NewAddress(z.apex, maxTTL, addr))
		}
	}
	return records
}

func (l *layout) soa(z *zone) wire.Record {
	data := l.Mailbox.Append(l.Self.Name.Append(nil))
	for _, field := range []uint32{0, 7200, 3600, 86400, maxTTL} { // §6.1
		data = binary.BigEndian.AppendUint32(data, field)
	}
	return wire.Record{Name: z.apex, Type: dns.TypeSOA, TTL: maxTTL, Data: string(data)}
}

// serversOf returns the proxies that serve z, this one first.
func (l *layout) serversOf(z *zone) []Server {
	servers := []Server{l.Self}
	if z.server != nil {
		return servers
	}
	domain := z.apex
	if z.origin != nil {
		domain = z.origin.Domain
	} else if len(z.reverse) > 0 {
		domain = z.reverse[0].origin.Domain
	}
	for _, peer := range l.Peers {
		if len(peer.Domains) == 0 || slices.ContainsFunc(peer.Domains, domain.Equal) {
			servers = append(servers, peer)
		}
	}
	return servers
}

// cutEnumeration splits a name such as lb._dns-sd._udp.lan.
func cutEnumeration(name wire.Name) (kind string, domain wire.Name, ok bool) {
	domain = name
	for range 3 {
		_, domain = domain.Cut()
	}
	parsed, _ := dnssd.Parse(name, domain)
	return parsed.Label, domain, parsed.Shape == dnssd.Domains
}

// enumeration answers for the browse domains (RFC 6763 §11). There are none
// for registration, as the zones cannot be updated.
func (l *layout) enumeration(name wire.Name, kind string, under wire.Name, client lookup.Client) (records []wire.Record) {
	all, automatic := l.browseDomains(client)
	var domains []wire.Name
	switch kind {
	case "b":
		domains = all
	case "lb":
		domains = automatic
	case "db":
		domains = automatic[:min(1, len(automatic))]
		if i := slices.IndexFunc(all, under.Equal); i >= 0 {
			domains = all[i : i+1]
		}
	}
	for _, domain := range domains {
		records = append(records, wire.NewPTR(name.Fold(), maxTTL, domain))
	}
	return records
}

// browseDomains returns the domains in which client may see something new, and
// those to browse unasked, where a merge stands for its members.
func (l *layout) browseDomains(client lookup.Client) (all, automatic []wire.Name) {
	var omitted []wire.Name
	if client.Role != lookup.Operator {
		omitted = l.Enumeration.Omit[l.classes.Machine.LinkOf(client)]
	}
	isOmitted := func(domain wire.Name) bool { return slices.ContainsFunc(omitted, domain.Equal) }
	merged := map[*origin]bool{}
	for _, m := range l.Merges {
		members := l.mergeScopeOf(l.zones[m.Domain.Fold()], client, true).members
		repeats := slices.ContainsFunc(members, func(member *scope) bool { return isOmitted(member.origin.Domain) })
		if len(members) == 0 || repeats || isOmitted(m.Domain) {
			continue
		}
		all, automatic = append(all, m.Domain), append(automatic, m.Domain)
		for _, member := range members {
			merged[member.origin] = true
		}
	}
	for _, z := range l.Zones {
		o := l.zones[z.Domain.Fold()].origin
		if z.Joined || dnssd.IsReverse(z.Domain) || isOmitted(z.Domain) || l.scopeOf(o, client, true) == nil {
			continue
		}
		all = append(all, z.Domain)
		if !merged[o] {
			automatic = append(automatic, z.Domain)
		}
	}
	if chosen := l.Enumeration.Browse; len(chosen) > 0 && client.Role != lookup.Operator {
		chosen = slices.DeleteFunc(slices.Clone(chosen), func(domain wire.Name) bool {
			return l.zones[domain.Fold()] != nil && !slices.ContainsFunc(all, domain.Equal)
		})
		return chosen, chosen
	}
	return all, automatic
}
