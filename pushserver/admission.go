package pushserver

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/system/arrival"
	"github.com/sdproxy/sdproxy/lookup"
)

// privateUse are the ranges besides those of RFC 1918 and RFC 4193 that tunnels
// use, and that the Internet does not route (RFC 6598, RFC 2544).
var privateUse = []netip.Prefix{netip.MustParsePrefix("100.64.0.0/10"), netip.MustParsePrefix("198.18.0.0/15")}

func (o *Options) newGate() *access.Gate {
	return &access.Gate{
		Machine:   access.NewMachine(o.Interfaces),
		Allow:     access.Group{Networks: o.Allow, Interfaces: o.AllowInterfaces},
		Deny:      access.Group{Networks: o.Deny, Interfaces: o.DenyInterfaces},
		Resolvers: o.TrustedResolvers,
	}
}

// clientFrom fails for an interface that is not known.
func (o *Options) clientFrom(origin arrival.Origin) (client lookup.Client, ok bool) {
	return o.gate.Machine.Arrival(origin.Remote, origin.Local, origin.Index)
}

// admits reports whether a session may go on. It may not once its interface has
// gone or has another name, since its subscriptions were granted by the old one.
func (o *Options) admits(c *session) bool {
	return !o.hasLostInterface(c) && o.gate.Admits(c.client) && !c.distrusted.Load()
}

func (o *Options) hasLostInterface(c *session) bool {
	client, known := o.clientFrom(c.origin)
	return c.client.Role != lookup.Operator && (!known || client != c.client)
}

// verifyClient stops admitting a session whose certificate does not pass.
func (s *Server) verifyClient(c *session) {
	verify := s.verify.Load()
	isExempt := c.tls == nil || c.client.Role == lookup.Operator
	if isExempt || verify == nil || *verify == nil {
		return
	}
	if err := (*verify)(c.tls.ConnectionState().PeerCertificates); err != nil {
		c.distrusted.Store(true)
		s.options.Load().Log.Info().Stringer("client", c.client.Subnet.Addr()).Err(escape.Error(err)).Msg("session ended: the client is no longer trusted")
	}
}

// identify returns the client behind a query from source, and the RCODE if it
// is not to be answered.
func (o *Options) identify(q *query, source lookup.Client) (client lookup.Client, rcode int) {
	switch {
	case !o.gate.Admits(source):
		return source, dns.RcodeRefused
	case q.subnetOption == subnetAbsent || !o.gate.Trusts(source):
		return source, q.rcode
	case q.subnetOption == subnetMalformed:
		return source, dns.RcodeFormatError // RFC 7871 §6, §7.2.1
	}
	q.subnetUsed = true
	client = access.Named(source, q.subnet)
	if !o.gate.Admits(client) {
		return client, dns.RcodeRefused
	}
	return client, q.rcode
}

// isPublic reports whether answers to source could go to a stranger's network.
func (o *Options) isPublic(source lookup.Client) bool {
	addr := source.Subnet.Addr()
	if !addr.IsGlobalUnicast() || addr.IsPrivate() {
		return false
	}
	inTunnel := source.In(privateUse) && slices.Contains(o.AllowInterfaces, source.Interface)
	return !inTunnel && !source.In(o.LocalNetworks) && !o.gate.Trusts(source)
}
