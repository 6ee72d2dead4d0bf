//go:build linux

package packaging

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// A firewallRule has firewall4's options.
type firewallRule map[string]string

// reloadFirewall skips a rule whose zone does not exist, as firewall4 does.
func (o *openwrt) reloadFirewall() {
	isZone := func(name string) bool {
		return strings.Contains(o.file("etc/config/firewall"), "option name '"+name+"'")
	}
	o.rules = nil
	for _, object := range strings.Split(o.file("tmp/procd"), "json_add_object")[1:] {
		rule := firewallRule{}
		for _, m := range regexp.MustCompile(`json_add_string (\w+) (.*)`).FindAllStringSubmatch(object, -1) {
			rule[m[1]] = m[2]
		}
		if isZone(rule["src"]) && (rule["dest"] == "" || rule["dest"] == "*" || isZone(rule["dest"])) {
			o.rules = append(o.rules, rule)
		}
	}
}

// expectOpen takes "ZONE PORT..." for the router's own ports, and "ZONE>ZONE PORT..." for others.
// IGMP and MLD must be let in just where Multicast DNS is.
func (o *openwrt) expectOpen(want ...string) {
	o.Helper()
	ports := map[string][]string{}
	portless := map[string][]string{}
	for _, rule := range o.rules {
		path := strings.TrimSuffix(rule["src"]+">"+rule["dest"], ">")
		if rule["dest_port"] == "" {
			portless[path] = append(portless[path], rule["proto"])
		} else {
			ports[path] = append(ports[path], rule["proto"]+"/"+rule["dest_port"])
		}
	}
	var got []string
	for path, list := range ports {
		got = append(got, path+" "+strings.Join(slices.Sorted(slices.Values(list)), " "))
		if slices.Contains(list, "udp/5353") != slices.Equal(portless[path], []string{"igmp", "icmp"}) {
			o.Errorf("%s has %q with %q", path, portless[path], list)
		}
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		o.Errorf("the firewall opens %q, not %q", got, want)
	}
}

// enforceFirewall starts the stand-in fw4, with the rules as they are now.
func (o *openwrt) enforceFirewall() {
	devices := map[string]string{"lan": "br-lan", "things": "br-iot", "guest": "br-guest"}
	subnets := map[string]string{"iot": "192.168.20.0/24"}
	var input, forward string
	for _, rule := range o.rules {
		match := fmt.Sprintf("iifname %s meta l4proto %s", devices[rule["src"]], rule["proto"])
		if rule["family"] != "" {
			match += " meta nfproto " + rule["family"]
		}
		if rule["dest_port"] != "" {
			match += " th dport " + rule["dest_port"]
		} else if rule["proto"] == "icmp" && rule["family"] == "ipv6" {
			match = fmt.Sprintf("iifname %s icmpv6 type { %s }", devices[rule["src"]], strings.ReplaceAll(rule["icmp_type"], " ", ", "))
		}
		switch rule["dest"] {
		case "":
			input += match + " accept\n"
		case "*":
			forward += fmt.Sprintf("iifname %s %s ip daddr %s accept\n", rule["device"], match, rule["dest_ip"])
		default:
			forward += fmt.Sprintf("iifname %s %s oifname %s ip daddr %s accept\n", rule["device"], match, devices[rule["dest"]], subnets[rule["dest_ip"]])
		}
	}
	o.write("tmp/fw4.input", input)
	o.write("tmp/fw4.forward", forward)
	o.router.Routes()
	o.sh("fw4 restart")
}

// A bridge that snoops forgets a member that does not answer its queries.
func TestOpenWrtAnswersMulticastQueriers(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	snooper := o.network.Host("switch")
	o.router.Cable("br-guest", "192.168.30.1/24", snooper, "192.168.30.2/24")
	o.write("etc/config/sdproxy", "config link\noption network 'guest'\n")
	o.init("start")
	o.supervise()
	o.enforceFirewall()

	snooper.Batch(`link add snooper type bridge mcast_query_interval 50 mcast_startup_query_interval 50 mcast_query_response_interval 20 mcast_membership_interval 150
		link set br-guest master snooper
		link set snooper up`)
	isMember := func() bool { return strings.Contains(snooper.Run("bridge", "mdb"), "port br-guest grp ff02::fb ") }
	testnet.Eventually(t, "the bridge can query", func() bool {
		return strings.Contains(snooper.Run("ip", "address", "show", "snooper", "-tentative"), "fe80")
	})
	// The reports that follow a join come unasked, and are over by the second round.
	for range 2 {
		snooper.Batch("link set snooper type bridge mcast_querier 0")
		testnet.Eventually(t, "the membership lapses", func() bool { return !isMember() })
		snooper.Batch("link set snooper down\nlink set snooper type bridge mcast_querier 1\nlink set snooper up")
		testnet.Eventually(t, "the router answers a query", isMember)
	}
}

func TestOpenWrtOpensWhatIsShared(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	guest, camera := o.network.Host("guest"), o.network.Host("camera").Plug("br-iot", "192.168.20.8/24").Via("192.168.20.1")
	o.router.Cable("br-guest", "192.168.30.1/24", guest, "192.168.30.50/24")
	guest.Via("192.168.30.1")
	o.printer.Via("192.168.20.1")
	const printing, settings, unshared = "192.168.20.9:631", "192.168.20.9:80", "192.168.20.8:631"
	listenOn(t, o.printer, printing)
	listenOn(t, o.printer, settings)
	listenOn(t, camera, unshared)
	expectOnly := func(when string, reached ...string) {
		t.Helper()
		for _, address := range reached {
			testnet.Eventually(t, when+", the guest reaches "+address, func() bool { return connects(guest, address) })
		}
		for _, address := range []string{printing, settings, unshared} {
			if !slices.Contains(reached, address) && connects(guest, address) {
				t.Errorf("%s, the guest reaches %s", when, address)
			}
		}
	}
	expectNoTrace := func(when string) {
		t.Helper()
		expectOnly(when)
		ruleset := o.sh("nft list ruleset")
		if strings.Contains(ruleset, "sdproxy") || slices.Contains(o.capabilities(), "CAP_NET_ADMIN") {
			t.Errorf("%s, it has %q and:\n%s", when, o.capabilities(), ruleset)
		}
	}
	apply := func(options string) func() {
		return func() {
			o.write("etc/config/sdproxy", "config share\noption from 'iot'\noption to 'guest wan'\n"+options+"\n")
			o.init("reload")
			o.supervise()
		}
	}
	apply("")()
	o.enforceFirewall()
	expectNoTrace("without the option")

	guest.File("resolv.conf", "nameserver 192.168.30.1\n")
	newWitness(t, guest, "br-guest").expectHandover("gaining the capability", apply("option open 'ports'"))
	expectOnly("with ports", printing)
	if chain := o.sh("nft list chain inet fw4 forward"); strings.Contains(chain, "eth1") {
		t.Errorf("the Internet is let in:\n%s", chain)
	}
	if connects(o.laptop, printing) {
		t.Error("a network that is no target reaches the printer")
	}
	for _, script := range []string{"fw4 reload", "fw4 restart"} {
		o.sh(script)
		expectOnly("after "+script, printing)
	}
	o.init("restart")
	expectOnly("between two processes", printing)
	o.supervise()
	apply("option open 'port'")()
	expectOnly("after a mistake", printing)
	apply("option open 'devices'")()
	expectOnly("with devices", printing, settings)
	apply("option open 'none'")()
	expectNoTrace("with none")

	apply("option open 'ports'")()
	expectOnly("with ports again", printing)
	o.init("stop")
	expectNoTrace("after a stop")
}

// One line that nft cannot read would keep the router's whole firewall from loading.
func TestOpenWrtKeepsOddNamesOutOfTheFirewall(t *testing.T) {
	t.Parallel()
	for kind, name := range map[string]string{"quote": `tun"0`, "long": "tun0123456789abcdef"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			o := newOpenWrt(t)
			o.write("etc/config/firewall", o.file("etc/config/firewall")+"\nconfig zone\noption name 'vpn'\nlist device 'tun+'\n")
			o.write("etc/own.toml", "")
			o.write("etc/config/sdproxy", "config sdproxy 'main'\noption config_file '/etc/own.toml'\n"+
				"config share\noption from 'iot'\noption to 'lan "+name+"'\noption open 'ports'\n")
			o.init("start")
			o.write("tmp/fw4.input", "")
			o.write("tmp/fw4.forward", "")
			expectContains(t, o.sh("fw4 restart && nft list chain inet fw4 forward"), `"br-lan"`, "@sdproxy_ports4")
		})
	}
}
