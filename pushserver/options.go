package pushserver

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/lookup"
)

// Options configures a [Server]. A zero number means its default.
type Options struct {
	// Allow lists the clients that are served, unless Deny lists them too.
	// With none listed nobody is.
	Allow, Deny []netip.Prefix
	// AllowInterfaces and DenyInterfaces do the same for all that arrives on
	// some of Interfaces, whatever its address.
	AllowInterfaces, DenyInterfaces []string
	// Interfaces are all of this machine's. If there are any, nothing that
	// arrives on another is served. With none, clients are known by address alone.
	Interfaces []lookup.Interface
	// TrustedResolvers may name their client by EDNS Client Subnet (RFC 7871).
	TrustedResolvers []netip.Prefix
	// LocalNetworks are exempt from Limits.PublicRate, as private ones are.
	LocalNetworks []netip.Prefix

	// Timeouts are the longest that a client is granted. The defaults are one
	// minute of inactivity and a keepalive interval of one hour.
	Timeouts dso.Timeouts
	Limits   Limits

	// CollectiveRemoves says "all are gone" in one notification, where that is
	// so (RFC 8765 §6.3.1). Apple's older client ignores such notifications.
	CollectiveRemoves bool
	// ConnectionClose sets the flag of draft-bellis-dnsop-connection-close
	// while draining or shedding load.
	ConnectionClose bool

	// Rejected, if not nil, is told of each DSO message that was malformed or
	// not understood, and must not block.
	Rejected func(client netip.Addr, msg []byte)
	// Abandoned, if not nil, is told of each handshake that
	// Stats.AbandonedHandshakes counts, and must not block.
	Abandoned func(client netip.Addr)
	Log       zerolog.Logger

	gate *access.Gate // made from the above
}

// Limits bounds what clients may cost. The last eighth of Sessions, Handshakes,
// TotalSubscriptions and Queries is kept for networks and addresses that hold
// few of them. Each of Options.Interfaces, and the operator, always has a few.
type Limits struct {
	// Sessions and SessionsPerAddress limit TCP and TLS connections. The
	// defaults are 16,384 and 2,048.
	Sessions, SessionsPerAddress int
	// Handshakes limits TLS handshakes in progress. The default is 1,024.
	Handshakes int
	// Subscriptions is per session and TotalSubscriptions for all. The
	// defaults are 16,384 and 262,144.
	Subscriptions, TotalSubscriptions int
	// Queries limits ordinary queries that wait for an answer. One address may
	// have a quarter of them. The default is 16,384.
	Queries int
	// Reconfirms is per session and second. The default is 100.
	Reconfirms int
	// Backlog is how many bytes a client that does not read may be owed. The
	// default is 1 MiB.
	Backlog int
	// PublicRate is UDP answers a second to one public /24 or /56. The default
	// is 100.
	PublicRate int
}

// Fixed timeouts.
const (
	handshakeTimeout = 10 * time.Second
	// messageTimeout is for the rest of a message that has begun.
	messageTimeout = 10 * time.Second
	// idleTimeout is for a connection without DSO (RFC 7766 §6.2.3).
	idleTimeout = 30 * time.Second
	// stallTimeout is for a client that takes no bytes at all.
	stallTimeout = 30 * time.Second
)

func (o Options) withDefaults() *Options {
	o.Timeouts.Inactivity = cmp.Or(o.Timeouts.Inactivity, time.Minute)
	o.Timeouts.Keepalive = max(cmp.Or(o.Timeouts.Keepalive, time.Hour), dso.MinKeepalive)
	l := &o.Limits
	l.Sessions, l.SessionsPerAddress = cmp.Or(l.Sessions, 16_384), cmp.Or(l.SessionsPerAddress, 2048)
	l.Subscriptions, l.TotalSubscriptions = cmp.Or(l.Subscriptions, 16_384), cmp.Or(l.TotalSubscriptions, 262_144)
	l.Handshakes, l.Queries, l.Reconfirms = cmp.Or(l.Handshakes, 1024), cmp.Or(l.Queries, 16_384), cmp.Or(l.Reconfirms, 100)
	l.Backlog, l.PublicRate = cmp.Or(l.Backlog, 1<<20), cmp.Or(l.PublicRate, 100)
	o.gate = o.newGate()
	return &o
}
