// Package opening is what the bridge and a firewall say to each other, so that
// neither imports the other.
package opening

import "net/netip"

// A Width says how much of a shared device its targets may reach.
type Width uint8

// The widths.
const (
	None Width = iota
	// Ports is each shared service's port.
	Ports
	// Devices is the whole of each shared host.
	Devices
)

// A Protocol is an IP protocol's number.
type Protocol uint8

// The protocols of services (RFC 6763 §7).
const (
	TCP Protocol = 6
	UDP Protocol = 17
)

// An Opening admits what arrives on an interface to an address.
type Opening struct {
	Interface string
	Addr      netip.Addr
	// Protocol and Port are zero for the whole device.
	Protocol Protocol
	Port     uint16
}

// A Firewall admits an opening for as long as it has been added more often than
// removed. It is safe for concurrent use.
type Firewall interface {
	// Change returns when the added openings are in force, or cannot be. No client
	// is told of their services until then.
	Change(added, removed []Opening)
}
