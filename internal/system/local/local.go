// Package local connects the commands to the proxy that runs on their machine,
// whatever its configuration. They meet on Unix sockets, where the kernel says
// who is at the other end, so neither side needs a key.
package local

import (
	"net/netip"

	"github.com/sdproxy/sdproxy/wire"
)

// A socket is the name of one of the proxy's sockets.
type socket string

const (
	pushSocket socket = "push" // DNS Push, for the operator
	httpSocket socket = "http" // the status routes, and those below
)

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
}
