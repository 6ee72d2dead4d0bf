// Package local connects the commands to the proxy that runs on their machine,
// whatever its configuration. They meet on Unix sockets, where the kernel says
// who is at the other end, so neither side needs a key.
package local

import (
	"net"
	"net/netip"
	"slices"
	"strconv"

	"github.com/sdproxy/sdproxy/internal/offer"
	"github.com/sdproxy/sdproxy/wire"
)

// A socket is the name of one of the proxy's sockets.
type socket string

const (
	pushSocket socket = "push" // DNS Push, for the operator
	httpSocket socket = "http" // the status routes, and those below
)

// A place is where one process has its sockets.
type place struct {
	stateDir string
	// instance is empty for the proxy, and otherwise names a process beside it.
	instance string
}

// These routes are not on the status listener.
const (
	infoRoute   = "/local/v1/info"
	servesRoute = "/local/v1/serves"
)

// Info is what a running proxy says of itself.
type Info struct {
	// Config has the effective configuration.
	Config Config
	// Domains hold every service once, so merges are not among them.
	Domains []wire.Name
	// DNS and TLS are the first listeners of their kind, with the real ports.
	DNS, TLS netip.AddrPort
	// Pin is that of the TLS listeners, if there are any.
	Pin string
	// Offers are what its joins and remotes are offered now.
	Offers map[wire.Name][]offer.Offer
}

// TLSAddresses returns listen.tls with the port that was really bound in place of
// a first port of 0. The other ports that the system chose are not known.
func (i Info) TLSAddresses() []string {
	addresses := slices.Clone(i.Config.Listen.TLS)
	if i.TLS.IsValid() && len(addresses) > 0 {
		host, _, _ := net.SplitHostPort(addresses[0])
		addresses[0] = net.JoinHostPort(host, strconv.Itoa(int(i.TLS.Port())))
	}
	return addresses
}
