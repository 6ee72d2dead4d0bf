package plan

import (
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/lookup"
)

// An admission says how many of some clients the gate lets in.
type admission uint8

const (
	allAdmitted admission = iota
	someAdmitted
	// inDeny and notInAllow are none.
	inDeny
	notInAllow
)

func (a admission) isRefusal() bool { return a >= inDeny }

// with returns the admission of two sets of clients together.
func (a admission) with(b admission) admission {
	if a != b && !min(a, b).isRefusal() {
		return someAdmitted
	}
	return min(a, b)
}

// A doorway has the gate's answer for every address, so that a zone need not ask again.
type doorway struct {
	*Plan
	homes byPrefix[string]
	// edges begin the ranges that the gate treats alike, and admissions has its
	// answer for each. admitted and refused are the edges by that answer.
	edges, admitted, refused []netip.Addr
	admissions               []admission
	allowed                  map[string]bool
	// letsInAnyAddress is set if allow names an interface, behind which any network may lie.
	letsInAnyAddress bool
}

// linkLocal addresses stand for their link, and are no clients of their own.
var linkLocal = prefixes("169.254.0.0/16", "fe80::/10")

func newDoorway(p *Plan) *doorway {
	d := &doorway{Plan: p, allowed: setOf(p.Gate.Allow.Interfaces)}
	d.letsInAnyAddress = slices.ContainsFunc(p.Gate.Allow.Interfaces, p.exists)
	all := slices.Concat(everyone, linkLocal, p.Gate.Allow.Networks, p.Gate.Deny.Networks)
	for _, iface := range p.Bridge.Interfaces {
		for _, subnet := range p.clientSubnets(iface.Name) {
			d.homes.add(subnet, iface.Name)
			all = append(all, subnet)
		}
	}
	d.edges = edgesOf(all)
	for _, edge := range d.edges {
		admission := d.judge(d.clientAt(edge))
		d.admissions = append(d.admissions, admission)
		switch {
		case edge.IsLinkLocalUnicast():
		case admission.isRefusal():
			d.refused = append(d.refused, edge)
		default:
			d.admitted = append(d.admitted, edge)
		}
	}
	return d
}

func (d *doorway) clientAt(addr netip.Addr) lookup.Client {
	client := lookup.Client{Subnet: netip.PrefixFrom(addr, addr.BitLen())}
	if homes := d.homes.narrowest(client.Subnet); len(homes) > 0 {
		client.Interface = homes[0]
	}
	return client
}

func (d *doorway) judge(client lookup.Client) admission {
	gate := d.Gate
	gate.Allow.Interfaces = nil // the list may be long, and only one can matter
	if d.allowed[client.Interface] {
		gate.Allow.Interfaces = []string{client.Interface}
	}
	if gate.Admits(client) {
		return allAdmitted
	}
	gate.Allow.Networks = everyone
	if gate.Admits(client) {
		return notInAllow
	}
	return inDeny
}

// sample returns a client from the first of edges up to the next, if there is
// one. It is admitted if any of them is.
func (d *doorway) sample(edges []netip.Addr) (lookup.Client, admission) {
	start := edges[0]
	i, isEdge := slices.BinarySearchFunc(d.edges, start, netip.Addr.Compare)
	if !isEdge {
		i--
	}
	admitted, refused := between(d.admitted, edges), between(d.refused, edges)
	switch atStart := d.admissions[i]; {
	case atStart.isRefusal() && len(admitted) > 0:
		return d.clientAt(admitted[0]), someAdmitted
	case !atStart.isRefusal() && len(refused) > 0:
		return d.clientAt(start), someAdmitted
	case atStart == notInAllow && d.letsInAnyAddress && d.clientAt(start).Interface == "":
		return d.clientAt(start), someAdmitted
	default:
		return d.clientAt(start), atStart
	}
}

// between returns the part of sorted from the first of edges up to the next, if there is one.
func between(sorted, edges []netip.Addr) []netip.Addr {
	from, _ := slices.BinarySearchFunc(sorted, edges[0], netip.Addr.Compare)
	if len(edges) == 1 {
		return sorted[from:]
	}
	to, _ := slices.BinarySearchFunc(sorted, edges[1], netip.Addr.Compare)
	return sorted[from:to]
}

// tunnelPeer stands for a client on an interface without a subnet (RFC 5737).
var tunnelPeer = netip.MustParsePrefix("203.0.113.255/32")

// sampleOn is sample for an interface without a subnet, whose clients may have any address.
func (d *doorway) sampleOn(iface string) (lookup.Client, admission) {
	client := lookup.Client{Interface: iface, Subnet: tunnelPeer}
	switch admission := d.judge(client); {
	case admission != notInAllow:
		return client, admission
	case !d.exists(iface): // allow may hold the subnet that it will have
		return client, allAdmitted
	}
	return client, someAdmitted
}

// admits reports whether any client on an interface is served, or may be once it
// has a subnet.
func (d *doorway) admits(iface string) bool {
	return slices.ContainsFunc(d.networksOn(iface), func(n network) bool {
		var admission admission
		if n.subnet.IsValid() {
			_, admission = d.sample(edgesOf([]netip.Prefix{n.subnet}))
		} else {
			_, admission = d.sampleOn(iface)
		}
		return !admission.isRefusal()
	})
}
