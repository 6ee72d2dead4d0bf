// Package fair shares things out among those who compete for them: first among
// networks, then among the subnets of each, then among their addresses.
//
// A [Queue] is for work that waits and for tables that can forget. A [Quota] is
// for what cannot be taken back, such as a session.
package fair

import "net/netip"

// A Party is a client or a device. One without an address is a whole network.
type Party struct {
	// Network is usually the name of an interface. It is empty if not known.
	Network string
	Addr    netip.Addr
}

// Operator is the commands on the proxy's own machine. No interface has a slash
// in its name.
var Operator = Party{Network: "/operator"}

// Asker returns p as the public packages take it: an address whose zone names
// its network.
func (p Party) Asker() netip.Addr {
	if p.Network == "" {
		return p.Addr
	}
	return netip.AddrFrom16(p.Addr.As16()).WithZone(p.Network)
}

// OfAsker undoes [Party.Asker].
func OfAsker(asker netip.Addr) Party {
	p := Party{Network: asker.Zone(), Addr: asker.WithZone("").Unmap()}
	if p.Addr.IsUnspecified() {
		p.Addr = netip.Addr{}
	}
	return p
}

// A group is the parties that have something in common.
type group struct {
	Party
	level level
}

type level uint8

const (
	networkLevel level = iota
	// subnetLevel holds the addresses that one host could give itself.
	subnetLevel
	addressLevel
	levels
)

// groups returns those that p is in, by level.
func (p Party) groups() [levels]group {
	bits := 64
	if p.Addr.Is4() {
		bits = 24
	}
	subnet, _ := p.Addr.Prefix(bits) // no address has no subnet
	return [levels]group{
		{Party{Network: p.Network}, networkLevel},
		{Party{p.Network, subnet.Addr()}, subnetLevel},
		{p, addressLevel},
	}
}
