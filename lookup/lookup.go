// Package lookup is what a DNS server and its source of answers say to each
// other, so that neither imports the other.
package lookup

import (
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/sdproxy/sdproxy/wire"
)

var (
	// ErrNotAuthoritative means that a name is in none of the served zones.
	ErrNotAuthoritative = errors.New("not authoritative for the name")
	// ErrBusy means that a limit is reached and a later try may work.
	ErrBusy = errors.New("over a limit")
)

// MaxHops is how many proxies may relay a question. Proxies that name each
// other would otherwise keep their subscriptions alive for ever.
const MaxHops = 3

// Client says who is asking, and how.
type Client struct {
	// Subnet is the client's address, or its network if only that is known.
	Subnet netip.Prefix
	// Local is the server's address that was asked.
	Local netip.Addr
	// DNSSEC is set if the client wants signatures (RFC 3225).
	DNSSEC bool
	// Hops counts the proxies that relayed the question.
	Hops uint8
	// Role says whether the client is one host or something else.
	Role Role
	// Purpose says what the client wants the answers for.
	Purpose Purpose
	// Interface is the one on which the question arrived. It is empty if that is
	// not known, as for a client that a resolver has named.
	Interface string
	// Asker is the host of a [WholeLink] whose question it is, if any.
	Asker netip.Addr
}

// A Role is a kind of [Client].
type Role uint8

const (
	// Host is whoever is at the client's Subnet.
	Host Role = iota
	// WholeLink is everyone on the client's Interface, as for a mirror.
	WholeLink
	// Operator runs the proxy, and sees everything.
	Operator
)

// A Purpose is why a [Client] asks. The values travel between proxies.
type Purpose uint8

const (
	// Use is the purpose of a client that may use what it finds.
	Use Purpose = iota
	// Copy is a mirror's. TXT records are left as the device gave them, and
	// subscribing is no resolve.
	Copy
	// Look is a status page's. Subscribing is no resolve.
	Look
)

// An Interface is one of the server's network interfaces.
type Interface struct {
	Name  string
	Index int
	// Addrs are the server's addresses there, with their prefix lengths.
	Addrs []netip.Prefix
}

// In reports whether one of networks contains all of the client's subnet.
func (c Client) In(networks []netip.Prefix) bool {
	for _, network := range networks {
		if network.Bits() <= c.Subnet.Bits() && network.Contains(c.Subnet.Addr()) {
			return true
		}
	}
	return false
}

// Overlaps reports whether one of networks contains any of the client's subnet.
func (c Client) Overlaps(networks []netip.Prefix) bool {
	return slices.ContainsFunc(networks, c.Subnet.Overlaps)
}

// An Update is one change to the answers to a question. Every subscriber to
// the question gets the same Update and must not alter it.
type Update struct {
	Changes []wire.Change
	// Current, if not empty, are the answers that a device has just stood by. Any
	// others are in their last second (RFC 6762 §10.2). There may be no Changes.
	Current []wire.Record
	// Announced is set if the device sent Current unasked (RFC 6762 §8.3).
	Announced bool
	// Sender, for a service on a link, is the address from which its SRV really came.
	Sender netip.Addr
	// Empty is set if no answer remains.
	Empty bool
	// Err, if set, ends the subscription after Changes.
	Err error

	once    sync.Once
	encoded []byte
}

// Encoded returns what encode makes of the changes. It calls encode once for
// all subscribers, so all must pass the same function.
func (u *Update) Encoded(encode func([]wire.Change) []byte) []byte {
	u.once.Do(func() { u.encoded = encode(u.Changes) })
	return u.encoded
}
