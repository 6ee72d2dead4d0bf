package daemon

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

// deviceSubnets leaves out a lone address, such as keepalived moves about.
func deviceSubnets(iface ifwatch.Interface) []netip.Prefix {
	return slices.DeleteFunc(iface.Subnets(), netip.Prefix.IsSingleIP)
}

// isRenumbered reports whether the link is another network now (RFC 6762 §10.3):
// it has IPv4 subnets as before, but none in common. A changing IPv6 prefix is
// routine, and a subnet that is only missing may come back.
func isRenumbered(before, after ifwatch.Interface) bool {
	former, present := ipv4(deviceSubnets(before)), ipv4(deviceSubnets(after))
	stays := func(subnet netip.Prefix) bool { return slices.ContainsFunc(present, subnet.Overlaps) }
	return len(former) > 0 && len(present) > 0 && !slices.ContainsFunc(former, stays)
}

// lostSubnets returns those of before that no subnet of after covers.
func lostSubnets(before, after ifwatch.Interface) []netip.Prefix {
	present := deviceSubnets(after)
	return slices.DeleteFunc(deviceSubnets(before), func(former netip.Prefix) bool {
		return slices.ContainsFunc(present, func(p netip.Prefix) bool { return p.Overlaps(former) && p.Bits() <= former.Bits() })
	})
}

// suspect notes the addresses in lost subnets, and their hosts' services.
func (l *link) suspect(lost []netip.Prefix) {
	if len(lost) == 0 {
		return
	}
	isKept := func(r wire.Record) bool {
		addr, _ := r.Addr()
		return !slices.ContainsFunc(lost, func(p netip.Prefix) bool { return p.Contains(addr) })
	}
	for _, host := range l.mdns.Hosts() {
		addresses := append(l.mdns.Lookup(wire.Question{Name: host, Type: dns.TypeA}), l.mdns.Lookup(wire.Question{Name: host, Type: dns.TypeAAAA})...)
		stranded := slices.DeleteFunc(addresses, isKept)
		if len(stranded) > 0 {
			l.suspects = append(append(l.suspects, stranded...), l.mdns.Referrers(host)...)
		}
	}
}

// doubtSuspects has them verified, so that only those that stay silent go. Those
// for which there is no room yet wait for the next call.
func (l *link) doubtSuspects() {
	for len(l.suspects) > 0 && l.verifier.Doubt(l.suspects[0]) == nil {
		l.suspects = l.suspects[1:]
	}
	if len(l.suspects) == 0 {
		l.suspects = nil
	}
}
