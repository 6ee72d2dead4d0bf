package plan

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

func router() (ifaces []ifwatch.Interface) {
	add := func(name string, flags net.Flags, addrs ...string) {
		iface := net.Interface{Index: len(ifaces) + 1, Name: name, Flags: flags | net.FlagUp | net.FlagRunning}
		ifaces = append(ifaces, ifwatch.Interface{Interface: iface, Addrs: prefixes(addrs...)})
	}
	add("lo", net.FlagLoopback, "127.0.0.1/8")
	add("lan", net.FlagMulticast, "10.0.1.1/24", "fe80::1/64")
	add("iot", net.FlagMulticast, "10.0.2.1/24")
	add("guest", net.FlagMulticast, "10.0.3.1/24")
	add("eth0.20", net.FlagMulticast, "10.0.20.1/24")
	add("eth0.21", net.FlagMulticast, "198.51.100.1/24")
	add("wg0", net.FlagPointToPoint|net.FlagMulticast, "100.64.0.1/32")
	return ifaces
}

// planOf reads a file in which ";" ends a line, and --share flags.
func planOf(t *testing.T, file, shares string) (*config.Config, *Plan) {
	t.Helper()
	var flags config.Flags
	for text := range strings.FieldsSeq(shares) {
		s, err := config.ParseShare(text)
		if err != nil {
			t.Fatal(err)
		}
		flags.Shares = append(flags.Shares, s)
	}
	cfg, err := flags.Parse("f", []byte(strings.ReplaceAll(file, ";", "\n")))
	if err != nil {
		t.Fatal(err)
	}
	return cfg, Make(cfg, router())
}

// outline has a line for each link, zone, rule, mirror and omission.
func outline(p *Plan) (lines []string) {
	add := func(format string, args ...any) {
		lines = append(lines, strings.ReplaceAll(fmt.Sprintf(format, args...), ".home.arpa.", ""))
	}
	for _, z := range p.Bridge.Zones {
		add("zone %v %v", z.Domain, z.Reverse)
		for _, r := range z.Rules {
			kind, services := "rule", fmt.Sprint(r.Services)
			if r.Shared {
				kind = "shared"
			}
			if r.Services == nil {
				services = "all"
			}
			add("%s %v %v %s %v", kind, r.Clients, r.Interfaces, services, r.Hosts)
		}
	}
	for _, l := range p.Links {
		add("link %s", l.Interface)
		for _, f := range p.FeedsTo(l.Interface) {
			add("mirror %v %v %v", f.From, f.Types, f.Hosts)
		}
		if omitted := p.Bridge.Enumeration.Omit[l.Interface]; omitted != nil {
			add("omit %v", omitted)
		}
	}
	return lines
}

const (
	iot = "[[link]];interface='iot';"
	lan = "[[link]];interface='lan';"
)

func TestZonesRulesAndMirrors(t *testing.T) {
	for _, c := range []struct{ name, file, shares, want string }{
		{"link", iot, "", "zone iot [10.0.2.0/24]; link iot"},
		{"absent link", "[[link]];interface='new'", "", "zone new []; link new"},
		{"named link before a pattern", "[[link]];interface='eth0.*';[[link]];interface='eth0.20';domain='x.home.arpa';reverse=[]", "",
			"zone eth0-21 [198.51.100.0/24]; zone x []; link eth0.21; link eth0.20"},
		{"rules", iot + "[[link.rule]];clients=['guest','new'];services=['_a._tcp'];hosts=['NAS.local'];[[link.rule]];clients=['links'];[[link.rule]];deny_services=['all']", "",
			"zone iot [10.0.2.0/24]; rule [10.0.3.0/24] [guest new] [_a._tcp] [nas]; rule [10.0.2.0/24] [iot] all []; rule [0.0.0.0/0 ::/0] [] [] []; link iot"},
		{"mirror by domain and by interface", iot + lan + "[[link.mirror]];from='iot.home.arpa';services=['all'];[[link.mirror]];from='iot';hosts=['nas']", "",
			"zone iot [10.0.2.0/24]; zone lan [10.0.1.0/24]; link iot; link lan; mirror iot [*] []; mirror iot [] [nas]"},
		{"two shares", "", "iot:lan iot:guest=_a._tcp",
			"zone iot [10.0.2.0/24]; shared [] [lan] all [*]; shared [] [guest] [_a._tcp] []; link iot; " +
				"link lan; mirror iot [*] [*]; omit [iot]; link guest; mirror iot [_a._tcp] []; omit [iot]"},
		{"both ways", "", "iot:lan lan:iot=_a._tcp",
			"zone iot [10.0.2.0/24]; shared [] [lan] all [*]; zone lan [10.0.1.0/24]; shared [] [iot] [_a._tcp] []; " +
				"link iot; mirror lan [_a._tcp] []; omit [iot lan]; link lan; mirror iot [*] [*]; omit [lan iot]"},
		{"no multicast", "", "eth0.20:wg0,lo,new", "zone eth0-20 [10.0.20.0/24]; shared [] [wg0 lo new] all [*]; link eth0.20"},
		{"hidden without a target", "", "iot:tun*", "zone iot [10.0.2.0/24]; shared [] [] all [*]; link iot"},
		{"loopback", "", "lo:lo", "zone lo [127.0.0.0/8]; shared [] [lo] all [*]; link lo"},
		{"pattern that matches the source", "", "eth0.20:eth0.*",
			"zone eth0-20 [10.0.20.0/24]; shared [] [eth0.21] all [*]; link eth0.20; link eth0.21; mirror eth0-20 [*] [*]; omit [eth0-20]"},
		{"a denied device leaves hosts", "[[share]];from='iot';to='wg0';deny_devices=['x']", "", "zone iot [10.0.2.0/24]; shared [] [wg0] all [*]; link iot"},
		{"a denial hides hosts", "[[share]];from='iot';to='wg0';deny_instances=['x']", "", "zone iot [10.0.2.0/24]; shared [] [wg0] all []; link iot"},
		{"merge", iot + lan + "[[remote]];domain='far.home.arpa';[[merge]];domain='all.home.arpa';from=['*.home.arpa']", "all.home.arpa:lan",
			"zone iot [10.0.2.0/24]; shared [] [lan] all [*]; zone lan [10.0.1.0/24]; shared [] [] all [*]; zone far []; shared [] [lan] all [*]; " +
				"link iot; link lan; mirror all [*] [*]; omit [lan all iot far]"},
	} {
		_, p := planOf(t, c.file, c.shares)
		if got := strings.Join(outline(p), "; "); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", c.name, got, c.want)
		}
	}
}

func TestWhoIsLetIn(t *testing.T) {
	for _, c := range []struct{ file, shares, want string }{
		{"allow=['links'];" + iot, "", "{[10.0.2.0/24] []} {[] []} []"},
		{"allow=['lan'];deny=['guest','new'];trusted_resolvers=['lo'];" + iot, "", "{[10.0.1.0/24] [lan]} {[10.0.3.0/24] [guest new]} [127.0.0.0/8]"},
		{"allow=[]", "iot:eth0.21,wg0", "{[198.51.100.0/24] [wg0]} {[] []} []"},
	} {
		_, p := planOf(t, c.file, c.shares)
		if got := fmt.Sprint(p.Gate.Allow, p.Gate.Deny, p.Gate.Resolvers); got != c.want {
			t.Errorf("%s %s:\n got %s\nwant %s", c.file, c.shares, got, c.want)
		}
	}
}

func TestATargetIsEnumeratedAndAddressedButNotPublished(t *testing.T) {
	cfg, p := planOf(t, "", "iot:lan,lo")
	var zones []string
	for _, z := range p.Bridge.Served() {
		zones = append(zones, z.Apex.String())
	}
	if !slices.Contains(zones, "_dns-sd._udp.0.1.0.10.in-addr.arpa.") || slices.Contains(zones, "1.0.10.in-addr.arpa.") {
		t.Errorf("zones: %v", zones)
	}
	if got := fmt.Sprint(p.Addresses(), p.DNSAddress(cfg)); got != "[10.0.1.1] 127.0.0.1:8766" {
		t.Errorf("addresses: %s", got)
	}
}

func TestAdvice(t *testing.T) {
	const open = iot + "[[link.rule]];clients=['lo'];"
	const noGuests, mirror = "deny=['guest'];", "[[link.mirror]];from='iot';services=['all'];"
	for _, c := range []struct {
		file, shares string
		want         []string
	}{
		{"", "iot:lan iot:guest=printers", nil},
		{noGuests + iot, "", nil},
		{iot, "", []string{"iot has no rule, so guest can see"}},
		{noGuests + lan, "iot:lan iot:eth0.20=printers", []string{"lan has no rule, so eth0.20 can see"}},
		{iot + "[[link.rule]];clients=['lan']", "", []string{"(127.0.0.1) matches no rule of iot"}},
		{iot + "[[link.rule]];clients=['lan','lo']", "", nil},
		{"trusted_resolvers=['127.0.0.1'];" + iot + "[[link.rule]];clients=['lan']", "", nil},
		{"", "iot:wg0", nil},
		{"listen.tls=[]", "iot:wg0", []string{"wg0 has no multicast"}},
		{"", "iot:wg0,lo", nil},
		{"listen.dns=[':53']", "iot:wg0", nil},
		{noGuests + iot + lan + mirror, "", []string{"on lan are told to browse iot.home.arpa", "on iot and lan are told to browse their own"}},
		{noGuests + "enumeration.browse=['far.example'];" + iot + lan + mirror, "", nil},
		{noGuests + lan + "[[link.rule]];clients=['lo'];" + mirror, "iot:eth0.20", []string{"the mirror of iot on lan is empty"}},
		{iot + "[[link.rule]];clients=['lo'];[[link.rule]];clients=['lan'];services=[]", "iot:lan", []string{"lan sees nothing on iot, as a rule"}},
		{noGuests, "iot:guest", []string{"guest is a share's target, but deny refuses it"}},
		{open + "[[link.rule]];clients=['10.0.0.0/16'];[[link.rule]];clients=['10.0.6.0/24'];services=[]", "",
			[]string{"rule 3 of iot is never reached, as rule 2 comes first, so 10.0.6.0/24 sees everything;"}},
		{open + "[[link.rule]];clients=['private'];services=['cast'];[[link.rule]];clients=['guest']", "", []string{"so guest sees cast;"}},
		{open + "[[link.rule]];clients=['10.0.3.0/25'];[[link.rule]];clients=['10.0.3.128/25'];services=['cast'];[[link.rule]];clients=['guest']", "",
			[]string{"rule 4 of iot is never reached, as rules 2 and 3 come first, so its clients see everything or cast;"}},
		{open + "[[link.rule]];[[link.rule]];clients=['wg0'];[[link.rule]]", "", []string{"rule 3 of iot is never reached, as rule 2", "rule 4 of iot is never"}},
		{open + "[[link.rule]];clients=['10.0.0.0/8'];[[link.rule]];clients=['guest','wg0'];services=[]", "", []string{"never reached by guest (10.0.3.0/24), as rule 2"}},
		{open + "[[link.rule]];clients=['eth0.20'];[[link.rule]];clients=['eth0.*','private'];[[link.rule]];services=[]", "", nil},
		{open + "[[link.rule]];clients=['10.0.1.7'];services=[]", "iot:lan", []string{"lan sees nothing on iot by multicast"}},
		{"[[share]];from='iot';to='lan';devices=[]", "", []string{"lan sees nothing on iot, as"}},
		{"[[share]];from='iot';to='lan';instances=[]", "", []string{"lan sees nothing on iot, as"}},
	} {
		cfg, p := planOf(t, c.file, c.shares)
		if got := p.Advice(cfg); !slices.EqualFunc(got, c.want, strings.Contains) {
			t.Errorf("%s %s:\n got %q\nwant %q", c.file, c.shares, got, c.want)
		}
	}
}

func TestTunnelNotes(t *testing.T) {
	const trusted = "trusted_resolvers=['127.0.0.1'];"
	ifaces := router()
	for i, addrs := range [][]string{{"10.8.0.1/24"}, {"10.9.0.1/32", "fd09::1/64"}, {"100.70.0.1/32", "fd7a:115c:a1e0::1/128"}} {
		iface := net.Interface{Index: 100 + i, Name: fmt.Sprint("tun", i), Flags: net.FlagUp | net.FlagPointToPoint}
		ifaces = append(ifaces, ifwatch.Interface{Interface: iface, Addrs: prefixes(addrs...)})
	}
	for _, c := range []struct {
		file, shares string
		want         []string
	}{
		{"", "iot:tun0", []string{"or put the resolver in trusted_resolvers"}},
		{trusted, "iot:tun0,lan", nil},
		{"", "iot:wg0", []string{"wg0 has no multicast"}},
		{trusted, "iot:wg0,tun1", []string{"wg0 and tun1 have an address without a subnet"}},
		{"trusted_resolvers=['10.0.1.53']", "iot:wg0", []string{"wg0 has no multicast", "wg0 has an address without a subnet"}},
		{trusted + "listen.dns=['127.0.0.1:8766','100.64.0.1:53']", "iot:wg0,tun1", []string{"tun1 has an address without a subnet"}},
		{"listen.dns=[':53']", "iot:tun2", []string{"Apple devices on tun2"}},
	} {
		cfg, _ := planOf(t, c.file, c.shares)
		got := Make(cfg, ifaces).TunnelNotes(cfg)
		isMisled := strings.Contains(c.shares, "wg0") && strings.Contains(fmt.Sprint(got), "put the resolver in")
		if isMisled || !slices.EqualFunc(got, c.want, strings.Contains) {
			t.Errorf("%s %s:\n got %q\nwant %q", c.file, c.shares, got, c.want)
		}
	}
}

func TestSuffixAdvice(t *testing.T) {
	const remote = "[[remote]];domain='far.example';[[merge]];domain='all.example';from=['far.example'];"
	const share, bare = "[[share]];from='far.example';", "a share from far.example has no suffix"
	for file, want := range map[string][]string{
		share + "to=['lan','iot']":                                     {bare},
		share + "to='absent0'":                                         {bare},
		"[[share]];from='all.example';to='lan'":                        {bare},
		"[[share]];from='iot';to='lan'":                                nil,
		share + "to='wg0'":                                             nil,
		share + "to='lan';suffix='far'":                                nil,
		share + "to='lan';" + share + "to='lan';suffix='far'":          nil,
		share + "to='iot';" + share + "to='lan';suffix='far'":          {bare},
		share + "to='lan';suffix='a';" + share + "to='lan';suffix='b'": {`far.example has the suffixes "a" and "b" on lan`},
	} {
		_, p := planOf(t, remote+file, "")
		if got := p.suffixAdvice(); !slices.EqualFunc(got, want, strings.Contains) {
			t.Errorf("%s:\n got %q\nwant %q", file, got, want)
		}
	}
}

func TestFiltersThatMislead(t *testing.T) {
	const share, remote = "[[share]];from='iot';to='lan';", "[[remote]];domain='far.example';"
	for file, want := range map[string][]string{
		share + "deny_instances=['*Bedroom TV*']":             {"a share from iot has deny_instances, which hides single services and also ends names"},
		iot + "[[link.rule]];deny_services=['ssh']":           {"rule 1 of iot has deny_services, which also ends names"},
		share + "deny_instances=['*Bedroom TV*'];hosts=['*']": nil,
		share + "deny_devices=['02:00:00:00:00:07']":          nil,
		share + "hosts=['tv']":                                {"shows every service of every device, as hosts limits only names such as tv.local; to show only some devices, use devices"},
		share + "hosts=['tv'];services=['all']":               nil,
		remote + "[[remote.rule]];devices=['2:0:0:0:0:7']":    {"rule 1 of far.example lists a MAC"},
		remote + "[[merge]];domain='all.example';from=['far.example'];[[share]];from='all.example';to='lan';deny_devices=['2:0:0:0:0:7']": {
			"a share from far.example denies a MAC, and a remote's MACs are never known, so it hides every device",
		},
	} {
		if _, p := planOf(t, file, ""); !slices.EqualFunc(p.Warnings, want, strings.Contains) {
			t.Errorf("%s:\n got %q\nwant %q", file, p.Warnings, want)
		}
	}
}
