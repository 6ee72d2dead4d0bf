package plan

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/lookup"
)

func TestSights(t *testing.T) {
	const rule, share, others = "[[link.rule]];", "[[share]];from='iot';to='lan';", "; others see nothing on iot"
	for _, c := range []struct{ file, shares, want string }{
		{iot, "", "every allowed client sees everything on iot"},
		{"", "iot:lan,wg0 iot:guest=printers",
			"lan sees everything on iot; wg0 sees everything on iot (by DNS and Push only); guest sees printers on iot" + others},
		{iot + rule + "clients=['guest','lo'];services=['cast','_a._tcp'];deny_instances=['TV*'];" + rule, "",
			`guest and lo see cast, _a._tcp except those named "TV*" on iot; every other allowed client sees everything on iot`},
		{iot + rule + "clients=['10.0.0.0/16'];" + rule + "clients=['10.0.6.0/24'];services=[]", "", "10.0.0.0/16 and 10.0.6.0/24 see everything on iot" + others},
		{iot + rule + "clients=['10.0.6.0/24'];services=[];" + rule + "clients=['10.0.0.0/16']", "",
			"10.0.6.0/24 sees nothing on iot; the rest of 10.0.0.0/16 sees everything on iot" + others},
		{"deny=['guest'];" + iot + rule + "clients=['guest','8.0.0.0/8']", "", "guest sees nothing on iot (refused by deny); " +
			"8.0.0.0/8 sees nothing on iot (not in allow)" + others + "; guest sees nothing by DNS or Push (refused by deny)"},
		{iot + rule + "clients=['lan'];services=[]", "iot:lan", "lan sees nothing on iot" + others},
		{iot + rule + "clients=['lan'];services=['cast'];deny_services=['ssh']", "iot:lan=ssh,web",
			"lan sees cast plus web on iot; lan sees web on iot (by multicast)" + others},
		{share + "deny_devices=['Bedroom*']", "", `lan sees everything apart from the device "Bedroom*" on iot` + others},
		{share + "devices=['TV','prn'];services=['cast']", "", `lan sees cast of the devices "TV" and "prn" on iot` + others},
		{"trusted_resolvers=['127.0.0.1']", "iot:lan,wg0",
			"lan sees everything on iot; wg0 sees everything on iot (by DNS and Push only, and not through a resolver)" + others},
		{share + "address='self'", "", "lan sees everything on iot, at this machine's address 10.0.1.1" + others},
		{share + "hosts=['tv']", "", "lan sees all services and tv.local on iot" + others},
	} {
		_, p := planOf(t, c.file, c.shares)
		if got := strings.Join(p.Sights(), "; "); got != c.want {
			t.Errorf("%s %s:\n got %s\nwant %s", c.file, c.shares, got, c.want)
		}
	}
}

func TestManyVLANsTakeAFewLines(t *testing.T) {
	ifaces := router()
	for i := 1; i <= 30; i++ {
		iface := net.Interface{Index: 100 + i, Name: fmt.Sprint("vlan", i), Flags: net.FlagUp | net.FlagMulticast}
		ifaces = append(ifaces, ifwatch.Interface{Interface: iface, Addrs: prefixes(fmt.Sprintf("10.1.%d.1/24", i))})
	}
	cfg, _ := planOf(t, "[[share]];from='vlan*';to='vlan*';devices=[]", "vlan*:lan")
	p := Make(cfg, ifaces)
	want := []string{
		"vlan1 to vlan30 see nothing on vlan1 to vlan30 (each on all but itself)",
		"lan sees everything on vlan1 to vlan30",
		"others see nothing on vlan1 to vlan30",
		"vlan1 to vlan30 see nothing on vlan1 to vlan30 (each on all but itself), as a rule",
	}
	if got := slices.Concat(p.Sights(), p.Warnings, p.Advice(cfg)); !slices.EqualFunc(got, want, strings.HasPrefix) {
		t.Errorf("got %q", got)
	}
}

// The test reads the sentences as a person would, and asks package access
// with all of the zone's rules.
func TestWhatIsSaidOfANetworkIsWhatItsClientsGet(t *testing.T) {
	ifaces := router()
	ifaces[3].Addrs = prefixes("10.0.3.1/24", "fd03::1/64")
	rapid.Check(t, func(rt *rapid.T) {
		file := drawFile(rt)
		cfg, err := config.Parse("f", []byte(file))
		if err != nil {
			rt.Fatal(err)
		}
		p := Make(cfg, ifaces)
		lines := p.Sights()
		var claims []claim
		for _, line := range lines {
			claims = append(claims, p.readClaims(line)...)
		}
		for _, client := range someClients() {
			about := claimsAbout(claims, client, p.Gate.Admits(client))
			if len(about) == 0 && p.Gate.Admits(client) {
				rt.Fatalf("%s\n%q say nothing of %v", file, lines, client.Subnet)
			}
			for _, c := range about {
				if err := p.verify(c.what, client); err != nil {
					rt.Fatalf("%s\n%q\n%s is said to see %s, but %v", file, lines, client.Subnet, c.what, err)
				}
			}
		}
		for _, audience := range p.Audiences(p.Bridge.Zones[0].Domain) {
			if len(audience.Clients) == 0 {
				rt.Fatalf("%s\n%s has no clients", file, audience.Name)
			}
		}
		for _, c := range claims {
			if c.isByMulticast && !strings.Contains(c.what, "as far as") {
				if err := p.verify(c.what, lookup.Client{Role: lookup.WholeLink, Interface: c.word}); err != nil {
					rt.Fatalf("%s\n%q\nthe mirror on %s is said to show %s, but %v", file, lines, c.word, c.what, err)
				}
			}
		}
	})
}

func drawFile(t *rapid.T) string {
	networks := []string{"lan", "guest", "lo", "wg0", "eth0.*", "private", "10.0.0.0/16", "10.0.1.0/25", "10.0.1.7", "10.0.6.0/24", "fd00::/8", "0.0.0.0/0"}
	list := func(key string, least int, choices ...string) string {
		if least == 0 && rapid.IntRange(0, 3).Draw(t, "has "+key) < 3 {
			return ""
		}
		chosen := rapid.SliceOfNDistinct(rapid.SampledFrom(choices), least, 2, rapid.ID).Draw(t, key)
		return key + " = " + strings.ReplaceAll(fmt.Sprintf("%q\n", chosen), " ", ", ")
	}
	filters := func() string {
		return list("services", 0, "_a._tcp", "_b._tcp") + list("deny_services", 0, "_a._tcp", "_c._tcp") + list("instances", 0, "x") +
			list("deny_instances", 0, "x") + list("devices", 0, "tv") + list("deny_devices", 0, "tv") + list("hosts", 0, "nas", "*")
	}
	file := list("allow", 0, networks...) + list("deny", 0, networks...) + "[[link]]\ninterface = 'iot'\n"
	for range rapid.IntRange(0, 4).Draw(t, "rules") {
		file += "[[link.rule]]\n" + filters()
		if rapid.IntRange(0, 4).Draw(t, "is for some") > 0 {
			file += list("clients", 1, networks...)
		}
	}
	for range rapid.IntRange(0, 2).Draw(t, "shares") {
		file += "[[share]]\nfrom = 'iot'\n" + list("to", 1, "lan", "guest", "lo", "wg0", "eth0.*") + filters()
	}
	return file
}

func someClients() (clients []lookup.Client) {
	for iface, addrs := range map[string]string{
		"lan": "10.0.1.7 10.0.1.8 10.0.1.200", "guest": "10.0.3.9 fd03::9", "iot": "10.0.2.9", "lo": "127.0.0.1", "eth0.20": "10.0.20.9",
		"eth0.21": "198.51.100.9", "wg0": "203.0.113.9", "": "10.0.6.9 10.0.7.9 10.9.0.9 192.168.0.9 192.0.2.9 fd09::9 2001:db8::9",
	} {
		for text := range strings.FieldsSeq(addrs) {
			addr := netip.MustParseAddr(text)
			clients = append(clients, lookup.Client{Interface: iface, Subnet: netip.PrefixFrom(addr, addr.BitLen())})
		}
	}
	slices.SortFunc(clients, func(a, b lookup.Client) int { return a.Subnet.Compare(b.Subnet) })
	return clients
}

// A claim is what a sentence says of one of its subjects.
type claim struct {
	word, what                                   string
	subnets                                      []netip.Prefix
	isRest, isOfAllowed, isOthers, isByMulticast bool
}

var (
	sentence    = regexp.MustCompile(`^(.*?) sees? (.*?)(?: on iot| by DNS or Push)(.*)$`)
	subjectText = regexp.MustCompile(`(the (?:allowed )?(?:rest|part) of )?([^ ,]+)(?: \((.*?)\))?(?:, | and |$)`)
	partText    = regexp.MustCompile(`^(?:(everything)|(all services|_\S+(?:, _\S+)*)( named "x")?(?: except (_\S+(?:, _\S+)*)?(?: and )??(those named "x")?)?)?` +
		`(?:(?: and )?(\S+\.local(?:, \S+)*))?((?: of )?the device "tv")?( apart from the device "tv")?$`)
)

func (p *Plan) readClaims(line string) (claims []claim) {
	m := sentence.FindStringSubmatch(line)
	if m[1] == "others" || strings.HasPrefix(m[1], "every ") {
		return []claim{{what: m[2], isOthers: true, isOfAllowed: true}}
	}
	for _, who := range subjectText.FindAllStringSubmatch(m[1], -1) {
		c := claim{
			word: who[2], what: m[2], subnets: p.clientSubnets(who[2]),
			isRest: strings.Contains(who[1], "rest"), isOfAllowed: strings.Contains(who[1], "allowed"), isByMulticast: m[3] == " (by multicast)",
		}
		switch {
		case who[3] != "":
			c.subnets = prefixes(strings.Split(who[3], ", ")...)
		case c.word == "private":
			c.subnets = private
		case strings.Contains(c.word, "/"):
			c.subnets = prefixes(c.word)
		}
		claims = append(claims, c)
	}
	return claims
}

// onTunnel is the narrowness of an interface without a subnet, whose peers are
// known by that alone.
const onTunnel = 129

// narrowness is the length of the claim's network that holds client, or -1.
func (c claim) narrowness(client lookup.Client) int {
	switch i := slices.IndexFunc(c.subnets, client.Subnet.Overlaps); {
	case c.isByMulticast:
		return -1
	case i >= 0:
		return c.subnets[i].Bits()
	case len(c.subnets) == 0 && c.word == client.Interface && !c.isOthers:
		return onTunnel
	}
	return -1
}

func claimsAbout(claims []claim, client lookup.Client, isAdmitted bool) (about []claim) {
	narrowest := -1
	for _, c := range claims {
		narrowest = max(narrowest, c.narrowness(client))
	}
	for _, c := range claims {
		holds := c.narrowness(client) >= 0
		if c.isOthers {
			holds = narrowest < 0
		} else if c.isRest || narrowest == onTunnel {
			holds = holds && c.narrowness(client) == narrowest
		}
		if holds && (isAdmitted || !c.isOfAllowed && !c.isRest) {
			about = append(about, c)
		}
	}
	return about
}

// readGrant turns the words for what is seen back into shares.
func readGrant(what string) (access.Grant, error) {
	words := func(text string) []string {
		return strings.Fields(strings.NewReplacer(",", "", ".local", "").Replace(text))
	}
	only := func(text, pattern string) []string { return map[bool][]string{true: {pattern}}[text != ""] }
	rules := []access.Rule{{Shared: true}}
	for text := range strings.SplitSeq(what, " plus ") {
		m := partText.FindStringSubmatch(text)
		if text == nothing {
			continue
		} else if m == nil {
			return access.Grant{}, fmt.Errorf("%q cannot be read", text)
		}
		r := access.Rule{
			Shared: true, Interfaces: []string{"reader"}, Services: words(m[2]), Instances: only(m[3], "x"), DenyServices: words(m[4]),
			DenyInstances: only(m[5], "x"), Hosts: words(m[6]), Devices: only(m[7], "tv"), DenyDevices: only(m[8], "tv"),
		}
		if m[2]+m[6] == "" { // everything, or all of a device
			r.Services, r.Hosts = nil, nil
		} else if m[2] == "all services" {
			r.Services = nil
		}
		rules = append(rules, r)
	}
	return new(access.Machine).Decide(rules, lookup.Client{Interface: "reader"}), nil
}

func (p *Plan) verify(what string, client lookup.Client) error {
	said, err := readGrant(what)
	if err != nil {
		return err
	}
	var rules []access.Rule
	for _, r := range p.Bridge.Zones[0].Rules {
		rules = append(rules, access.Rule(r))
	}
	grant := p.Gate.Machine.Decide(rules, client)
	isServed := func(s access.Subject) bool {
		if client.Role != lookup.WholeLink {
			return p.Gate.Admits(client)
		}
		return slices.ContainsFunc(p.FeedsTo(client.Interface), func(f Feed) bool {
			if s.Type == "" {
				return slices.Contains(f.Hosts, "*") || slices.Contains(f.Hosts, s.Host)
			}
			return slices.Contains(f.Types, "*") || slices.Contains(f.Types, s.Type)
		})
	}
	subjects := []access.Subject{{Host: "nas"}, {Host: "other"}}
	for _, serviceType := range []string{"_a._tcp", "_b._tcp", "_c._tcp", "_d._tcp"} {
		subjects = append(subjects, access.Subject{Type: serviceType, Instance: "x"}, access.Subject{Type: serviceType, Instance: "y"})
	}
	for _, s := range subjects {
		for _, name := range []string{"tv", "pc"} {
			s.Device = &access.Device{Names: []string{name}, IsHeardOut: true}
			if gets := isServed(s) && grant.Explain(s).IsShown(); gets != said.Explain(s).IsShown() {
				return fmt.Errorf("for %s%s%s of %s it gets %v", s.Instance, s.Type, s.Host, name, gets)
			}
		}
	}
	return nil
}
