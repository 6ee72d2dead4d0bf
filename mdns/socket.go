package mdns

import "net/netip"

// A Socket carries one address family's packets on one link.
type Socket interface {
	// Receive waits for a packet, whose Data it puts in buf.
	Receive(buf []byte) (Packet, error)
	// Send sends to an address, or to the group if to is the zero value.
	Send(data []byte, to netip.AddrPort) error
	// Room returns the largest payload that needs no fragments.
	Room() int
	IsIPv6() bool
	// Close ends a Receive in progress.
	Close() error
}

// A Packet is a received datagram.
type Packet struct {
	Data []byte
	From netip.AddrPort
	// Unicast is set if the packet was not addressed to the group.
	Unicast bool
	// OnLink is set if From is in one of the link's subnets.
	OnLink bool
	// Direct is set if the packet came to the group, which puts any sender on the
	// link (§11), and the socket can reply to From without passing a router.
	Direct bool
}

// allowsReply reports whether a unicast reply would stay on the link.
func (p Packet) allowsReply() bool { return p.OnLink || p.Direct }

// A family is a set of address families.
type family uint8

const (
	ipv4Family family = 1 << iota
	ipv6Family
)

func familyOf(socket Socket) family {
	if socket.IsIPv6() {
		return ipv6Family
	}
	return ipv4Family
}

var (
	group4 = netip.MustParseAddr("224.0.0.251")
	group6 = netip.MustParseAddr("ff02::fb")
)

func (f family) group() netip.Addr {
	if f == ipv6Family {
		return group6
	}
	return group4
}
