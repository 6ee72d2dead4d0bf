package access

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/lookup"
)

// A Machine knows which networks are on which of the proxy's interfaces. A nil
// Machine has none, and knows its clients by address alone.
type Machine struct {
	byIndex  map[int]string
	subnets  map[string][]netip.Prefix
	own      map[netip.Addr]bool
	loopback string
	homes    []home
}

// A home is a subnet with its interface.
type home struct {
	subnet netip.Prefix
	name   string
}

// NewMachine returns nil if there are no interfaces.
func NewMachine(interfaces []lookup.Interface) *Machine {
	if len(interfaces) == 0 {
		return nil
	}
	m := &Machine{byIndex: map[int]string{}, subnets: map[string][]netip.Prefix{}, own: map[netip.Addr]bool{}}
	for _, iface := range interfaces {
		m.byIndex[iface.Index] = iface.Name
		for _, p := range iface.Addrs {
			m.add(iface.Name, p)
		}
	}
	return m
}

func (m *Machine) add(name string, p netip.Prefix) {
	addr := p.Addr()
	if addr.IsLinkLocalUnicast() {
		return // every link has those
	}
	m.own[addr] = true
	if addr.IsLoopback() {
		m.loopback = name
	}
	// A host address, such as a floating one, says nothing of who is on the link.
	isSubnet := !p.IsSingleIP() || addr.IsLoopback()
	if isSubnet && !slices.Contains(m.subnets[name], p.Masked()) {
		m.subnets[name] = append(m.subnets[name], p.Masked())
		m.homes = append(m.homes, home{p.Masked(), name})
	}
}

// Arrival returns the client whose packet from remote to local came in on the
// interface that has index, or 0 if the system does not say. It fails for an
// interface that is too new to be known, which no rule can have named yet.
func (m *Machine) Arrival(remote, local netip.Addr, index int) (client lookup.Client, ok bool) {
	remote = remote.Unmap().WithZone("")
	client = lookup.Client{Subnet: netip.PrefixFrom(remote, remote.BitLen()), Local: local.Unmap().WithZone("")}
	switch {
	case m == nil:
	case m.isOwn(remote, client.Local):
		// The system names the interface that has the address, but a program on
		// this machine is not on that link.
		client.Interface = m.loopback
	case index != 0:
		client.Interface, ok = m.byIndex[index]
		return client, ok
	}
	return client, true
}

// isOwn reports whether a packet comes from this machine. One that another
// host has forged gets no reply, as the system keeps that to itself.
func (m *Machine) isOwn(remote, local netip.Addr) bool {
	return remote.IsLoopback() || m.own[remote] || remote == local
}

// A placement says how well a client's address and interface agree.
type placement uint8

const (
	// atItsAddress is on its interface's subnets, or routed from behind it.
	atItsAddress placement = iota
	// linkLocal could be any host on its interface.
	linkLocal
	// astray has an address that belongs on another interface.
	astray
)

func (m *Machine) place(client lookup.Client) placement {
	switch {
	case m == nil || client.Interface == "" || client.Interface == m.loopback:
		return atItsAddress
	case client.Subnet.Addr().IsLinkLocalUnicast():
		return linkLocal
	case client.In(m.subnets[client.Interface]) || m.homeOf(client) == "":
		return atItsAddress
	}
	return astray
}

// homeOf returns the interface with the smallest subnet that holds all of the
// client's, or "" if there is no such interface or more than one.
func (m *Machine) homeOf(client lookup.Client) (name string) {
	if m == nil {
		return ""
	}
	bits := -1
	for _, h := range m.homes {
		switch {
		case h.subnet.Bits() > client.Subnet.Bits() || !h.subnet.Contains(client.Subnet.Addr()):
		case h.subnet.Bits() > bits:
			name, bits = h.name, h.subnet.Bits()
		case h.subnet.Bits() == bits:
			name = ""
		}
	}
	return name
}

// linksOf returns the interfaces that a client may be on: the one on which it
// arrived, and the one where its address belongs.
func (m *Machine) linksOf(client lookup.Client) (arrived, belongs string) {
	switch {
	case client.Role == lookup.WholeLink:
	case client.Interface == "":
		name := m.homeOf(client)
		return name, name
	case m.place(client) == astray:
		return client.Interface, m.homeOf(client)
	}
	return client.Interface, client.Interface
}

// LinkOf returns the interface that client is on, or "" if that is in doubt.
func (m *Machine) LinkOf(client lookup.Client) string {
	if arrived, belongs := m.linksOf(client); arrived == belongs {
		return arrived
	}
	return ""
}

// partsOf returns a client for each subnet of a link. A link that has none may
// be about to get any.
func (m *Machine) partsOf(name string) (parts []lookup.Client) {
	if m == nil || len(m.subnets[name]) == 0 {
		return []lookup.Client{
			{Interface: name, Subnet: netip.PrefixFrom(netip.IPv4Unspecified(), 0)},
			{Interface: name, Subnet: netip.PrefixFrom(netip.IPv6Unspecified(), 0)},
		}
	}
	for _, subnet := range m.subnets[name] {
		parts = append(parts, lookup.Client{Interface: name, Subnet: subnet})
	}
	return parts
}

// IsWithin reports whether client is known to be in one of networks. For a link,
// or a link-local address on it, one of its subnets will do.
func (m *Machine) IsWithin(client lookup.Client, networks []netip.Prefix) bool {
	if client.Role == lookup.Operator || client.In(networks) {
		return true
	}
	standsForLink := client.Role == lookup.WholeLink || m.place(client) == linkLocal
	return standsForLink && slices.ContainsFunc(m.partsOf(client.Interface), func(part lookup.Client) bool { return part.In(networks) })
}

// PartyOf returns whose share of the proxy's resources a client uses.
func (m *Machine) PartyOf(client lookup.Client) fair.Party {
	if client.Role == lookup.Operator {
		return fair.Operator
	}
	arrived, _ := m.linksOf(client)
	return fair.Party{Network: arrived, Addr: cmp.Or(client.Asker, client.Subnet.Addr())}
}

// Has reports whether addr is one of the machine's own, other than a link-local one.
func (m *Machine) Has(addr netip.Addr) bool { return m != nil && m.own[addr] }
