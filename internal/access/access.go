// Package access makes every decision about who sees what.
//
// A client is known by its address and by the interface on which it arrived;
// [Machine.Arrival] and [Named] make one. A [Gate] says whether it is served at
// all. [Machine.Decide] applies a zone's rules to it, and the resulting [Grant]
// says which services and hosts it sees, however it asks.
//
// What is not known gets the least. A client that may or may not be in a group,
// such as a subnet that overlaps it, is bound by the group's restrictions and
// gains none of its rights.
package access

import (
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/lookup"
)

// A Group is the clients in some networks, and all that arrive on some interfaces.
type Group struct {
	Networks   []netip.Prefix
	Interfaces []string
}

// A membership says how much of a client is in a group.
type membership uint8

const (
	outside membership = iota
	partly
	inside
)

// Anyone is the subnet of a client of which nothing is known. It stands for
// both address families.
var Anyone = netip.PrefixFrom(netip.IPv4Unspecified(), 0)

func (g Group) membership(client lookup.Client) membership {
	switch {
	case slices.Contains(g.Interfaces, client.Interface), client.In(g.Networks):
		return inside
	case client.Overlaps(g.Networks), isAnywhere(client) && len(g.Networks)+len(g.Interfaces) > 0:
		return partly
	}
	return outside
}

// isAnywhere reports whether a client could be on any of the links.
func isAnywhere(client lookup.Client) bool {
	return client.Interface == "" && (client.Subnet.Bits() == 0 || client.Subnet.Addr().IsLinkLocalUnicast())
}

func (g Group) isEveryone() bool {
	return slices.ContainsFunc(g.Networks, func(p netip.Prefix) bool { return p.Bits() == 0 })
}

// A Gate says who is served at all.
type Gate struct {
	Machine     *Machine
	Allow, Deny Group
	// Resolvers may name their clients.
	Resolvers []netip.Prefix
}

// Admits reports whether client is served.
func (g *Gate) Admits(client lookup.Client) bool {
	if client.Role == lookup.Operator {
		return true
	}
	// A client that a resolver has named is on the link where its address belongs.
	isAllowed := g.Allow.membership(client) == inside || slices.Contains(g.Allow.Interfaces, g.Machine.LinkOf(client))
	if !isAllowed || g.Deny.membership(client) != outside {
		return false
	}
	if len(g.Deny.Networks) == 0 || g.Machine.place(client) == atItsAddress {
		return true
	}
	return !slices.ContainsFunc(g.Machine.partsOf(client.Interface), func(part lookup.Client) bool {
		return g.Deny.membership(part) != outside
	})
}

// Trusts reports whether client is a resolver whose EDNS Client Subnet counts.
func (g *Gate) Trusts(client lookup.Client) bool {
	return client.In(g.Resolvers) && g.Machine.place(client) != astray
}

// Named returns the client that a trusted resolver has named by subnet. An
// invalid or empty subnet may be anyone (RFC 7871 §7.1.2).
func Named(resolver lookup.Client, subnet netip.Prefix) lookup.Client {
	const mappedBits = 96
	if subnet.Addr().Is4In6() {
		subnet = netip.PrefixFrom(subnet.Addr().Unmap(), subnet.Bits()-mappedBits)
	}
	client := resolver
	client.Interface, client.Role, client.Subnet = "", lookup.Host, subnet.Masked()
	if subnet.Bits() <= 0 {
		client.Subnet = Anyone
	}
	return client
}
