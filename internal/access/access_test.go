package access_test

import (
	"net/netip"
	"testing"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/lookup"
)

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

const (
	lo = iota + 1
	iot
	lan
	guest
	wg0
	bare
)

var interfaces = []lookup.Interface{
	{Name: "lo", Index: lo, Addrs: prefixes("127.0.0.1/8", "::1/128")},
	{Name: "iot", Index: iot, Addrs: prefixes("10.0.0.1/24")},
	{Name: "lan", Index: lan, Addrs: prefixes("192.168.1.1/24", "fd01::1/64", "fe80::1/64")},
	{Name: "guest", Index: guest, Addrs: prefixes("10.0.0.53/32", "192.168.1.53/32", "192.168.30.1/24", "192.168.31.1/24", "fe80::1/64")},
	{Name: "wg0", Index: wg0, Addrs: prefixes("100.64.0.1/32")},
	{Name: "bare", Index: bare, Addrs: prefixes("fe80::1/64")},
}

var machine = access.NewMachine(interfaces)

func from(address string, index int) lookup.Client {
	client, _ := machine.Arrival(netip.MustParseAddr(address), netip.MustParseAddr("10.0.0.1"), index)
	return client
}

func named(subnet string) lookup.Client {
	prefix, _ := netip.ParsePrefix(subnet)
	return access.Named(from("127.0.0.1", lo), prefix)
}

func link(name string) lookup.Client { return lookup.Client{Role: lookup.WholeLink, Interface: name} }

var (
	everyone   = prefixes("0.0.0.0/0", "::/0")
	guestNet   = prefixes("192.168.30.0/24")
	catchAll   = access.Rule{Clients: everyone}
	payroll    = []string{"payroll"}
	onlyGuests = []string{"guest"}
)

func TestWhoSeesPayroll(t *testing.T) {
	byNetwork := []access.Rule{{Clients: guestNet, DenyInstances: payroll}, catchAll}
	byInterface := []access.Rule{{Clients: guestNet, Interfaces: onlyGuests, DenyInstances: payroll}, catchAll}
	lanFirst := []access.Rule{{Clients: prefixes("192.168.1.0/24")}, byInterface[0]}
	secondSubnet := []access.Rule{{Clients: guestNet}, {Clients: prefixes("192.168.31.0/24"), DenyInstances: payroll}}
	strictCatchAll := []access.Rule{{Clients: prefixes("192.168.1.0/24")}, {Clients: everyone, Services: []string{}}}
	shared := []access.Rule{{Shared: true, Interfaces: []string{"lan", "wg0"}}}
	for title, c := range map[string]struct {
		rules  []access.Rule
		client lookup.Client
		sees   bool
	}{
		"lan":                                 {byNetwork, from("192.168.1.50", lan), true},
		"lan by link-local":                   {byNetwork, from("fe80::5", lan), true},
		"a guest by link-local":               {byNetwork, from("fe80::5", guest), false},
		"a guest by IPv4 link-local":          {byNetwork, from("169.254.1.1", guest), false},
		"routed behind guest":                 {byInterface, from("10.30.0.5", guest), false},
		"routed, and not in the network":      {byNetwork, from("10.30.0.5", guest), true},
		"a guest with a lan address":          {lanFirst, from("192.168.1.50", guest), false},
		"link-local gains nothing by a CIDR":  {lanFirst, from("fe80::5", lan), false},
		"a host address is no subnet":         {byNetwork, link("guest"), false},
		"nor does it move the link":           {lanFirst, link("guest"), false},
		"every subnet binds its link":         {secondSubnet, link("guest"), false},
		"a catch-all spares a named link":     {strictCatchAll, link("lan"), true},
		"and binds any other":                 {strictCatchAll, link("guest"), false},
		"a link without a subnet":             {byNetwork, link("bare"), false},
		"a named host":                        {byNetwork, named("192.168.1.50/32"), true},
		"a mapped guest":                      {byNetwork, named("::ffff:192.168.30.5/128"), false},
		"anyone":                              {byNetwork, named("0.0.0.0/0"), false},
		"anyone by IPv6":                      {byNetwork, named("::/0"), false},
		"an unreadable subnet":                {byNetwork, named(""), false},
		"a named link-local address":          {byNetwork, named("fe80::5/128"), false},
		"a share's target":                    {shared, from("fe80::5", lan), true},
		"a tunnel's peer":                     {shared, from("100.64.0.7", wg0), true},
		"the same address elsewhere":          {shared, from("100.64.0.7", guest), false},
		"a guest sent round by a router":      {shared, from("192.168.30.5", lan), false},
		"this machine, from its lan address":  {shared, from("192.168.1.1", lan), false},
		"a target's host, named":              {shared, named("192.168.1.0/24"), true},
		"more than a target, named":           {shared, named("192.168.0.0/16"), false},
		"the operator":                        {shared, lookup.Client{Role: lookup.Operator}, true},
		"a share under a catch-all's denial":  {append(shared, access.Rule{Clients: everyone, DenyInstances: payroll}), link("lan"), false},
		"a share beside an empty catch-all":   {append(shared, strictCatchAll[1]), link("lan"), true},
		"a share for a host that is shut out": {append(shared, access.Rule{Clients: prefixes("192.168.1.7/32"), Services: []string{}}), from("192.168.1.7", lan), false},
	} {
		grant := machine.Decide(c.rules, c.client)
		if got := grant.ShowsService("_ipp._tcp", "Payroll"); got != c.sees || grant.ShowsHost("payroll") != c.sees {
			t.Errorf("%s: sees the service: %v, its host: %v", title, got, grant.ShowsHost("payroll"))
		}
	}
}

func TestTheGate(t *testing.T) {
	allow := access.Group{Networks: prefixes("10.0.0.0/8", "192.168.0.0/16", "fe80::/10"), Interfaces: []string{"wg0"}}
	for _, deny := range []access.Group{{Networks: guestNet}, {Networks: guestNet, Interfaces: onlyGuests}} {
		gate := access.Gate{Machine: machine, Allow: allow, Deny: deny, Resolvers: prefixes("192.168.1.2/32")}
		for client, want := range map[lookup.Client]bool{
			from("192.168.1.50", lan): true, from("fe80::5", lan): true, from("100.64.0.7", wg0): true, named("192.168.1.0/24"): true,
			from("192.168.30.5", guest): false, from("fe80::5", guest): false, from("192.168.1.50", guest): false,
			from("100.64.0.7", lan): false, from("10.30.0.5", guest): deny.Interfaces == nil,
			named("0.0.0.0/0"): false, named("192.168.0.0/16"): false, named("fe80::5/128"): false,
		} {
			if gate.Admits(client) != want {
				t.Errorf("deny %v: admits %+v: %v", deny, client, !want)
			}
		}
		if !gate.Trusts(from("192.168.1.2", lan)) || gate.Trusts(from("192.168.1.2", guest)) || gate.Trusts(from("192.168.1.3", lan)) {
			t.Error("only the resolver is to be trusted, and only on its own interface")
		}
	}
	tunnel := access.NewMachine([]lookup.Interface{{Name: "wg0", Index: wg0, Addrs: prefixes("100.64.0.1/10")}})
	if gate := (access.Gate{Machine: tunnel, Allow: allow}); !gate.Admits(named("100.64.0.7/32")) {
		t.Error("a tunnel's peer is refused when a resolver names it")
	}
	if _, ok := machine.Arrival(netip.MustParseAddr("192.168.1.50"), netip.Addr{}, 99); ok {
		t.Error("a client arrived on an unknown interface")
	}
}
