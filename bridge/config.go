package bridge

import (
	"context"
	"net"
	"net/netip"
	"time"

	"github.com/sdproxy/sdproxy/internal/inventory"
	"github.com/sdproxy/sdproxy/internal/opening"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// Config says what a [Bridge] serves. No two domains in it may be the same.
type Config struct {
	// Self is this proxy. With no Addresses, it answers for its name with the
	// address that was asked.
	Self Server
	// Peers are the other proxies on the same links (RFC 8766 §6.2).
	Peers []Server
	// WithholdPush leaves out the DNS Push SRV records of Self and Peers, so that
	// clients poll. One that is told the server can still subscribe.
	WithholdPush bool
	// Mailbox is the RNAME of SOA records. The default is hostmaster at Self.
	Mailbox wire.Name

	Zones       []Zone
	Merges      []Merge
	Realms      []Realm
	Enumeration Enumeration
	// Interfaces are all of the machine's. They place a client whose address
	// does not say which network it is on.
	Interfaces []lookup.Interface
	// Mirrored names those that have a mirror. A device elsewhere is not believed
	// to have an address on one.
	Mirrored []string

	// QueryWait is how long a query waits for an answer. The default is 1.5 s.
	QueryWait time.Duration
	// Questions and ClientQuestions limit the unanswered questions of ordinary
	// queries, in all and for one client. The defaults are 8,192 and 1,024.
	Questions, ClientQuestions int

	// Signer, if not nil, signs the answers to clients that want DNSSEC.
	Signer Signer

	Survey Survey
}

// Survey says how a zone's devices are found, for [Rule.Devices] and [Bridge.Look].
type Survey struct {
	// Types are browsed even if no device lists them, as are those that rules name.
	Types []string
	// FindMACs returns those of some hosts on a [Zone.Interface]. It may block.
	// Without it, no MAC is known.
	FindMACs func(ctx context.Context, iface string, addrs []netip.Addr) map[netip.Addr]net.HardwareAddr
	// Note, if not nil, is told of each service that appears or leaves.
	Note func(text string)
	// Firewall is needed by [Rule.Open].
	Firewall opening.Firewall
	// Sleepers is needed by [Rule.Wake] in a zone with filters.
	Sleepers *inventory.Sleepers
}

// A Server is a proxy as NS and DNS Push SRV records name it.
type Server struct {
	Name      wire.Name
	Addresses []netip.Addr
	// PushPort is zero if it offers no DNS Push.
	PushPort, Priority, Weight uint16
	// TLSA is the RDATA of its TLSA record, if it has one.
	TLSA string
	// Domains, if not empty, limits a peer to the zones with those domains.
	Domains []wire.Name
}

// A Zone is the names that some sources provide.
type Zone struct {
	Source Source
	// Sources, which only this module can make, come before Source.
	Sources []source.Source
	// Domain holds the services. HostDomain, if set, holds the hosts (§5.3).
	Domain, HostDomain wire.Name
	// Remote is set if Source is another proxy, whose names need no translation.
	Remote bool
	// Joined is set if it is another proxy's zone under a new name. It is offered
	// to no further proxy, and clients are told to browse only a merge that has it.
	Joined bool
	// Subnets are the link's own networks.
	Subnets []netip.Prefix
	// Reverse lists the networks whose reverse names are served (§5.4).
	Reverse []netip.Prefix
	// Rules says who sees what. The first that matches a client applies. With
	// no rules everyone sees everything.
	Rules []Rule
	// KeepUnusable turns suppression off (§5.5.2).
	KeepUnusable bool
	// DropTXTKeys are removed from TXT records (§5.5.5).
	DropTXTKeys []string
	// SpeltHosts are shown even with a name such as wpad, or an address that is not
	// theirs to give, as are hosts that a client's rule names without a wildcard.
	// Those under an interface are for the mirror on it, and those under "" for all.
	SpeltHosts map[string][]string
	// Interface is that of its link, if it has one.
	Interface string
	// HasOwnHosts is set if some of the SpeltHosts for all may be this machine. Of such a
	// host's addresses, a client gets those on its own link if there are any. Loopback
	// addresses go to no other machine.
	HasOwnHosts bool
}

// A Rule says what some clients see of a zone.
type Rule struct {
	Clients []netip.Prefix
	// Services lists types in lower case, such as "_ipp._tcp". Nil means all.
	Services, DenyServices []string
	// Instances lists patterns, in which * is any text and ? any character.
	// Nil means all.
	Instances, DenyInstances []string
	// Interfaces are matched by everything that arrives on them.
	Interfaces []string
	// Hosts lists patterns for hosts that show without a service. Nil means all
	// if the rule restricts nothing else, and otherwise none.
	Hosts []string
	// Shared makes the rule add to what a client sees, wherever it stands. It
	// applies by Interfaces alone.
	Shared bool
	// Devices lists patterns for whole hosts with all their services: a name that
	// people see, a host name, an address, a subnet or a MAC. Nil means all. With
	// DenyDevices, a new device shows only when it has had time to give its names.
	Devices, DenyDevices []string
	// Open, which only this module can set, has [Survey.Firewall] admit the Interfaces
	// of a Shared rule to what it shows.
	Open opening.Width
	// StandIn is an IPv4 address that the Interfaces of a Shared rule are given in place
	// of those of every host in the zone, whichever rule shows it.
	StandIn netip.Addr
	// SSDP lists the types that stand for SSDP devices and that a Shared rule shows.
	// No other rule shows them.
	SSDP []string
	// Wake lets the Interfaces of a Shared rule wake the devices that it shows. See [Bridge.MayWake].
	Wake bool
}

// A Merge is one browse domain over several zones.
type Merge struct {
	Domain wire.Name
	From   []wire.Name
}

// A Realm is addresses that only some clients can reach (§5.5.2).
type Realm struct {
	Networks, Clients []netip.Prefix
}

// Enumeration says where clients are told which domains to browse (§5.2.1),
// besides under every domain and every link's subnets.
type Enumeration struct {
	// Domains are those that DHCP hands out.
	Domains []wire.Name
	// Subnets are networks of clients.
	Subnets []netip.Prefix
	// Browse, if not empty, replaces the list of domains that clients get.
	Browse []wire.Name
	// Omit has, by interface, the domains that its clients are not told because
	// they see those services by multicast.
	Omit map[string][]wire.Name
}

// A Signer signs zones online (RFC 8766 §7).
type Signer interface {
	// Keys returns a zone's DNSKEY records.
	Keys(apex wire.Name) []wire.Record
	// Sign returns the RRSIG of one record set.
	Sign(apex wire.Name, rrset []wire.Record) (wire.Record, error)
}
