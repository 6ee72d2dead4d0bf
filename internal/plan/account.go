package plan

import (
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// An account is what package access gives the clients of one zone. Sights,
// audiences and advice are all put into words from it.
type account struct {
	gate *doorway
	// source names the zone for people.
	source  string
	rules   []access.Rule
	written []writtenRule
	// byAddress, byPrefix and byInterface have places in rules. Only the rules that
	// can bear on a client are judged, so that one more does not slow every answer.
	byAddress   []int
	byPrefix    byPrefix[int]
	byInterface map[string][]int
	// feeds has the shares and mirrors that draw on the zone, by target.
	feeds map[string][]Feed
	// named has the networks that the rules and shares name.
	named byPrefix[network]
	// samples cover all addresses, and the named interfaces that have none.
	samples []sample
	// audiences has each sample once. The last ones are those that nothing names.
	audiences []audience
}

// A sample is one client that stands for a range of addresses which a zone's
// rules treat alike.
type sample struct {
	// network is the narrowest of those named that holds the range.
	network
	lookup.Client
	admission admission
	// admitted begin the parts of the range that the gate lets in.
	admitted []netip.Addr
	decision
	// what is what it sees if it is admitted.
	what string
}

// makeAccounts returns one for each of Bridge.Zones.
func (p *Plan) makeAccounts() (accounts []*account) {
	gate := newDoorway(p)
	for i, z := range p.Bridge.Zones {
		a := &account{
			gate: gate, source: p.nameOf(z.Domain), written: p.written[i],
			byInterface: map[string][]int{}, feeds: map[string][]Feed{},
		}
		for _, r := range z.Rules {
			a.addRule(access.Rule(r))
		}
		accounts = append(accounts, a)
	}
	for _, f := range p.Feeds {
		for _, zone := range p.zonesOf(f.From) {
			accounts[zone].feeds[f.Target] = append(accounts[zone].feeds[f.Target], f)
		}
	}
	for _, a := range accounts {
		a.takeSamples()
		a.formAudiences()
	}
	return accounts
}

func (a *account) addRule(r access.Rule) {
	place := len(a.rules)
	a.rules = append(a.rules, r)
	if len(r.Clients) > 0 {
		a.byAddress = append(a.byAddress, place)
	}
	for _, prefix := range r.Clients {
		a.byPrefix.add(prefix, place)
	}
	for _, iface := range r.Interfaces {
		a.byInterface[iface] = append(a.byInterface[iface], place)
	}
}

// networks returns those that the zone's rules and shares name, each once.
func (a *account) networks() (networks []network) {
	for _, r := range a.written {
		networks = append(networks, r.networks...)
	}
	return distinctBy(networks, func(n network) network { return n })
}

// takeSamples judges a client from each range of addresses. To judge a whole
// subnet would let a rule for one of its hosts speak for all of them.
func (a *account) takeSamples() {
	prefixes, networks := slices.Clone(everyone), a.networks()
	for _, n := range networks {
		if n.subnet.IsValid() {
			a.named.add(n.subnet, n)
			prefixes = append(prefixes, n.subnet)
		}
	}
	found := map[network][]sample{}
	edges := edgesOf(prefixes)
	for i := range edges {
		client, admission := a.gate.sample(edges[i:])
		holders := a.named.narrowest(client.Subnet)
		if len(holders) == 0 {
			holders = []network{unnamed}
		}
		for _, n := range holders {
			s := sample{network: n, Client: client, admission: admission, admitted: between(a.gate.admitted, edges[i:])}
			if n.isInterface {
				s.Interface = n.word
			}
			found[n] = append(found[n], s)
		}
	}
	for _, n := range append(networks, unnamed) {
		if n.isInterface && !n.subnet.IsValid() {
			client, admission := a.gate.sampleOn(n.word)
			found[n] = []sample{{network: n, Client: client, admission: admission}}
		}
		for _, s := range found[n] {
			s.decision = a.decide(s.Client)
			s.what = a.describe(s.decision, config.Rule{})
			a.samples = append(a.samples, s)
		}
	}
}

// A decision is a grant, with the places in the zone of the rules that it was made from.
type decision struct {
	grant  *access.Grant
	places []int
	// rule is the place of the one that applies to a host, or -1.
	rule int
}

// decide takes one address, or a whole link.
func (a *account) decide(client lookup.Client) decision {
	machine, named, byAddress := a.gate.Gate.Machine, a.byInterface[client.Interface], a.byAddress
	if client.Role != lookup.WholeLink { // a sample is where its address belongs, so that needs no search
		machine, byAddress = nil, a.byPrefix.holding(client.Subnet)
	}
	places := slices.Concat(byAddress, named)
	if len(places) == 0 && len(a.rules) > 0 {
		places = []int{0} // a zone without rules would be open
	}
	slices.Sort(places)
	d := decision{places: slices.Compact(places), rule: -1}
	var rules []access.Rule
	for _, place := range d.places {
		r := a.rules[place]
		r.Interfaces = nil
		if _, isNamed := slices.BinarySearch(named, place); isNamed {
			r.Interfaces = []string{client.Interface}
		}
		rules = append(rules, r)
	}
	d.grant = new(machine.Decide(rules, client))
	if i := access.FirstMatch(rules, client); i >= 0 {
		d.rule = d.places[i]
	}
	return d
}

func (a *account) decideLink(iface string) decision {
	return a.decide(lookup.Client{Role: lookup.WholeLink, Interface: iface})
}

// mirrored says what the zone's mirror on a target shows. It is empty if there is none.
func (a *account) mirrored(target string) string {
	carried, isMirrored := config.Rule{Services: []config.Service{}, Hosts: []string{}}, false
	for _, f := range a.feeds[target] {
		if f.Multicast {
			carried.Services, carried.Hosts = append(carried.Services, f.services...), append(carried.Hosts, f.Hosts...)
			isMirrored = true
		}
	}
	if !isMirrored {
		return ""
	}
	return a.describe(a.decideLink(target), carried)
}

// zonesOf returns the places in Bridge.Zones of a domain, or of a merge's members.
func (p *Plan) zonesOf(domain wire.Name) (zones []int) {
	for _, member := range p.members(domain) {
		if i, ok := p.zoneByDomain[member.Fold()]; ok {
			zones = append(zones, i)
		}
	}
	return zones
}

// edgesOf returns in order the addresses at which prefixes begin, and those that follow them.
func edgesOf(prefixes []netip.Prefix) (edges []netip.Addr) {
	for _, prefix := range prefixes {
		edges = append(edges, prefix.Masked().Addr())
		if after := addressAfter(prefix); after.IsValid() {
			edges = append(edges, after)
		}
	}
	slices.SortFunc(edges, netip.Addr.Compare)
	return slices.Compact(edges)
}

// addressAfter is not valid for a network at the end of its family.
func addressAfter(prefix netip.Prefix) netip.Addr {
	bytes := prefix.Addr().AsSlice()
	for bit := max(0, prefix.Bits()); bit < 8*len(bytes); bit++ {
		bytes[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(bytes)
	return last.Next()
}
