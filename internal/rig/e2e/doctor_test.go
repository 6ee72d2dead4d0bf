//go:build linux

package e2e

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const (
	doctorShare  = "[[share]]\nfrom = \"iot\"\nto = \"lan\"\n"
	doctorMirror = "[[link]]\ninterface = \"lan\"\n[[link.mirror]]\nfrom = \"iot\"\nservices = [\"printers\"]\n"
	// usualInput is how a router's input chain begins.
	usualInput = "policy drop\nct state established,related accept\niif lo accept\nmeta l4proto { icmp, ipv6-icmp, igmp } accept\n"
)

// A diagnosis is a run of the doctor. Several may be under way at once.
type diagnosis struct {
	t *testing.T
	*testnet.Process
}

func diagnose(t *testing.T, host *testnet.Host, args ...string) diagnosis {
	t.Helper()
	return diagnosis{t, host.Start(binary(t), append([]string{"doctor"}, args...)...)}
}

// expect waits for the end, and returns the report with single spaces.
func (d diagnosis) expect(code int, wanted ...string) string {
	d.t.Helper()
	got := d.Stop(syscall.Signal(0))
	report := strings.Join(strings.Fields(d.Output()), " ")
	if got != code {
		d.t.Errorf("the exit code is %d, not %d", got, code)
	}
	expectContains(d.t, report, wanted...)
	return report
}

func (d diagnosis) healthy(wanted ...string) string { d.t.Helper(); return d.expect(0, wanted...) }
func (d diagnosis) broken(wanted ...string) string  { d.t.Helper(); return d.expect(1, wanted...) }

func TestDoctorOnAHealthyShare(t *testing.T) {
	h := newHome(t)
	h.router.Plug("lab", "192.168.40.1/24")
	h.router.Firewall(usualInput + `iifname { "iot", "lan", "lab" } udp dport 5353 accept`)
	h.device()
	p := startProxy(h.router, doctorShare+"[[share]]\nfrom = \"lab\"\nto = \"lan\"\n")
	// Each run takes the answer that the next would have had.
	for _, d := range []diagnosis{diagnose(t, h.router), diagnose(t, h.router, "--config", p.file), diagnose(t, h.router)} {
		d.healthy("iot has Office", "offers Office (_ipp._tcp) on lan", "note devices no device offers a service on lab", "Every step works")
	}
	expectLacks(t, diagnose(t, h.router, "iot.home.arpa").healthy("iot has Office"), "on lab")
}

func TestDoctorSaysFirstThatTheProxyIsNotRunning(t *testing.T) {
	h := newHome(t)
	h.device()
	bare := diagnose(t, h.router)
	for _, args := range [][]string{{"--config", writeConfig(h.router, iotLink)}, {"--share", "iot:lan"}} {
		expectLacks(t, diagnose(t, h.router, args...).broken("this machine FAIL proxy is not running"), "multicast")
	}
	expectLacks(t, bare.broken("this machine note proxy is not running", "FAIL proxy none runs"), "FAIL multicast")
}

func TestDoctorFindsTheFirewall(t *testing.T) {
	const drops = "this machine's firewall drops inbound UDP 5353 on "
	for name, test := range map[string]struct {
		rules, want, unwanted string
		quiet                 bool
	}{
		"source":       {rules: usualInput + `iifname "lan" accept`, want: "FAIL multicast " + drops + "iot", unwanted: "FAIL target"},
		"quiet source": {rules: "iif lo accept\niifname \"iot\" udp dport 5353 drop", want: "FAIL multicast " + drops + "iot", unwanted: "no device offers", quiet: true},
		"target":       {rules: usualInput + `iifname "iot" udp dport 5353 accept`, want: "FAIL target " + drops + "lan", unwanted: "FAIL multicast"},
		"other hosts":  {rules: "fib saddr type local accept\niifname \"iot\" udp dport 5353 drop", want: "FAIL multicast " + drops + "iot from 192.168.20.9", unwanted: "FAIL target"},
		"outbound":     {rules: "}\nchain output {\ntype filter hook output priority 0;\noifname \"iot\" udp dport 5353 drop", want: "drops outbound UDP 5353 on iot", unwanted: "inbound"},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			h.router.Firewall(test.rules)
			if !test.quiet {
				h.device()
			}
			startProxy(h.router, doctorShare)
			expectLacks(t, diagnose(t, h.router).broken(test.want, "udp dport 5353 accept"), test.unwanted)
		})
	}
}

func TestDoctorExaminesEveryShareAndMirror(t *testing.T) {
	h := newHome(t)
	h.router.Plug("guest", "192.168.30.1/24").Plug("lab", "192.168.40.1/24")
	h.device()
	share := func(to, services string) string {
		return fmt.Sprintf("[[share]]\nfrom = \"iot\"\nto = %q\nservices = [%q]\n", to, services)
	}
	p := startProxy(h.router, iotLink+"[[link.rule]]\nclients = [\"lan\"]\nservices = [\"ssh\"]\n"+doctorMirror+
		share("gone", "all")+share("lab", "cast")+share("guest", "printers"))
	stale := diagnose(t, h.router, "--config", p.file, "--share", "iot:lab=files")
	report := diagnose(t, h.router).broken(
		"FAIL rules Office (_ipp._tcp) on iot: hidden from lan, as rule 1 lists other services",
		"FAIL proxy there is no interface gone",
		"warn filter Office (_ipp._tcp) on iot: hidden from lab, as the proxy passes on only cast",
		"offers Office (_ipp._tcp) on guest")
	expectLacks(t, report, "FAIL resolver", "Every step works")
	stale.broken("FAIL configuration", "[files from iot to lab]")
}

func TestDoctorWalksTheUnicastPath(t *testing.T) {
	without := func(snippet, word string) (kept string) {
		for line := range strings.Lines(snippet) {
			if !strings.Contains(line, word) {
				kept += line
			}
		}
		return kept
	}
	for _, test := range []struct {
		step, fix                        string
		config, firewall, omit, resolver string
	}{
		{step: "proxy", fix: "allow", config: "deny = [\"127.0.0.1\"]\n"},
		{step: "resolver", fix: "resolver-config dnsmasq", omit: "server=/iot"},
		{step: "rebind filter", fix: "rebind-domain-ok", omit: "rebind-domain-ok"},
		{step: "enumeration", fix: "enumeration.domains", omit: "_dns-sd .in-addr.arpa .ip6.arpa"},
		{step: "SOA", fix: "filterwin2k", resolver: "filterwin2k\n"},
		{step: "Push SRV", fix: "hostname", omit: "interface-name"},
		{step: "TLS", fix: "firewall", firewall: "tcp dport 853 reject"},
		{step: "SUBSCRIBE", fix: "over a limit", config: "limits.subscriptions_total = 1\n"},
		{step: ""},
	} {
		t.Run(test.step, func(t *testing.T) {
			h := newHome(t)
			h.device()
			p := startProxy(h.router, "query_wait = \"2s\"\n"+test.config+behindDnsmasq+iotLink)
			snippet := p.sdproxy("resolver-config", "dnsmasq")
			for word := range strings.FieldsSeq(test.omit) {
				snippet = without(snippet, word)
			}
			h.router.Dnsmasq(strictDnsmasq + test.resolver + snippet)
			h.router.Firewall(test.firewall)
			if test.step == "SUBSCRIBE" {
				h.laptop.Start(binary(t), "watch", list, "PTR", "--pin", p.pin).Expect("add")
			}
			d := diagnose(t, h.router, "--config", p.file)
			if test.step == "" {
				expectLacks(t, d.healthy("ok SUBSCRIBE", "Every step works"), "skip")
				return
			}
			_, fix, _ := strings.Cut(d.broken(), "FAIL "+test.step+" ")
			expectContains(t, fix, test.fix)
		})
	}
}

func TestDoctorNamesTheResolverThatIsThere(t *testing.T) {
	h := newHome(t)
	h.device()
	startProxy(h.router, behindDnsmasq+iotLink)
	const noUpstream = "local-zone: \".\" refuse\n"
	h.router.Unbound("127.0.0.1", noUpstream+"hide-version: yes\n")
	h.Host("dns").Plug("lan", "192.168.1.53/24").Unbound("192.168.1.53", noUpstream)
	for want, d := range map[string]diagnosis{
		`resolver-config unbound" to Unbound`:    diagnose(t, h.router),
		`to Unbound and restart it (the command`: diagnose(t, h.laptop, "iot.home.arpa", "--resolver", "192.168.1.53"),
		`resolver-config systemd-resolved`:       diagnose(t, h.router, "--resolver", "127.0.0.53"),
	} {
		expectLacks(t, d.broken("FAIL resolver", want), "dnsmasq")
	}
}

func TestDoctorBlamesARuleAndNotEnumeration(t *testing.T) {
	h := newHome(t)
	h.device()
	p := startProxy(h.router, behindDnsmasq+iotLink+"[[link.rule]]\nclients = [\"lan\"]\n")
	h.router.Dnsmasq(strictDnsmasq + p.sdproxy("resolver-config", "dnsmasq"))
	client := diagnose(t, h.laptop, "iot.home.arpa", "--pin", p.pin)
	expectLacks(t, diagnose(t, h.router).broken("the rules hide the domain", "on iot, no share or rule includes it", "trusted_resolvers"), "enumeration.domains")
	expectLacks(t, client.broken("a rule"), "enumeration.domains")
}

func TestDoctorOnAClient(t *testing.T) {
	for name, test := range map[string]struct {
		config, forward, want string
		code                  int
	}{
		"mirror":      {config: doctorShare, want: "accepts connections at 192.168.20.9:631"},
		"DNS":         {config: iotLink, want: "accepts connections at 192.168.20.9:631"},
		"dropped":     {config: doctorShare, forward: "drop", want: "192.168.20.9:631 is dropped fix: let it through the firewall", code: 1},
		"rejected":    {config: doctorShare, forward: "reject", want: "192.168.20.9:631 is rejected fix: let it through the firewall", code: 1},
		"reset":       {config: doctorShare, forward: "meta l4proto tcp reject with tcp reset", want: "192.168.20.9:631 is rejected fix: let it through the firewall", code: 1},
		"port closed": {config: doctorShare, want: "passes the router and is then refused"},
		"by DNS, prohibited": {
			config: iotLink, forward: "reject with icmpx admin-prohibited", want: "192.168.20.9:631 is rejected fix: let it through the firewall", code: 1,
		},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			simnet.NewDevice(h.printer.Multicast("iot"), simnet.Quirks{NoAdditionals: true}, simnet.Printer("Office", "printer", "192.168.20.9")...)
			if name != "port closed" {
				openPrinterPort(t, h.printer, ":631")
			}
			h.router.Firewall("}\nchain forward {\ntype filter hook forward priority 0;\n" + test.forward)
			startProxy(h.router, test.config)
			for _, d := range []diagnosis{diagnose(t, h.laptop), diagnose(t, h.laptop, "iot.home.arpa")} {
				expectLacks(t, d.expect(test.code, test.want), "FAIL resolver", "FAIL TLS")
			}
		})
	}
}

// openPrinterPort opens a port, on which the kernel alone completes connections.
func openPrinterPort(t *testing.T, host *testnet.Host, address string) {
	t.Helper()
	var listener net.Listener
	if err := host.Inside(func() (err error) {
		listener, err = net.Listen("tcp4", address)
		return err
	}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
}

// The proxy's name has the address that a query arrived on, unless "addresses" is set.
func TestDoctorAskingTheProxyOnLoopback(t *testing.T) {
	const loopback = "FAIL Push SRV sdproxy.home.arpa is a loopback address"
	for name, test := range map[string]struct {
		config, want string
		code         int
	}{
		"clients ask elsewhere":   {want: "ok SUBSCRIBE"},
		"nowhere else to ask":     {config: "listen.dns = [\"127.0.0.1:53\"]\n", want: loopback, code: 1},
		"configured for everyone": {config: "addresses = [\"127.0.0.1\"]\n", want: loopback, code: 1},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			h.device()
			startProxy(h.router, test.config+iotLink)
			diagnose(t, h.router, "--resolver", "127.0.0.1").expect(test.code, test.want)
		})
	}
}

func TestDoctorOnAHealthyHub(t *testing.T) {
	h := newHome(t)
	h.device()
	site := startProxy(h.router, "addresses = [\""+gateway+"\"]\n"+iotLink)
	startProxy(h.laptop, fmt.Sprintf("hostname = \"hub.home.arpa\"\n[[remote]]\ndomain = \"iot.home.arpa\"\nserver = \"%s:853\"\npin = %q\n", gateway, site.pin))
	wrongPin := diagnose(t, h.laptop, "--pin", "sha256/"+strings.Repeat("A", 43)+"=")
	diagnose(t, h.laptop).healthy("iot.home.arpa has Office", "ok TLS", "skip SUBSCRIBE", "Nothing is broken in the steps that can be checked")
	wrongPin.broken("FAIL TLS", "not the pinned one")
}

func TestDoctorOnInterfacesWithOnlyLinkLocalAddresses(t *testing.T) {
	for name, test := range map[string]struct {
		iface, address, want, unwanted string
		code                           int
	}{
		"IPv6 source": {"iot", "fe80::1/64", "FAIL proxy iot has only a link-local IPv6 address", "check the device", 1},
		"IPv6 target": {"lan", "fe80::1/64", "FAIL proxy lan has only a link-local IPv6 address", "FAIL multicast", 1},
		"IPv4 target": {"lan", "169.254.7.1/16", "offers Office (_ipp._tcp) on lan", "no share", 0},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			h.router.Batch(fmt.Sprintf("address flush dev %[1]s\naddress add %[2]s dev %[1]s\n", test.iface, test.address))
			h.device()
			p := startProxy(h.router, doctorShare)
			expectLacks(t, diagnose(t, h.router).expect(test.code, test.want), test.unwanted)
			expectLacks(t, p.get("/api/v1/services"), `"hidden":"no share`)
		})
	}
}

func TestDoctorSaysThatAnotherProxysCopiesAreNotPassedOn(t *testing.T) {
	h := newHome(t)
	h.device()
	startProxy(h.router, doctorShare)
	h.laptop.Plug("docker", "172.17.0.1/16")
	startProxy(h.laptop, "[[share]]\nfrom = \"lan\"\nto = \"docker\"\n")
	diagnose(t, h.laptop).healthy("on lan is another sdproxy", "[[remote]]")
}

func TestDoctorGroupsWhatIsAlike(t *testing.T) {
	h := newHome(t)
	var script strings.Builder
	for i := range 29 {
		fmt.Fprintf(&script, "link add vlan%[1]d up type veth peer name end%[1]d\nlink set end%[1]d up\naddress add 10.0.%[1]d.1/24 dev vlan%[1]d\n", i)
	}
	h.router.Batch(script.String() + "link set iot down\nlink set iot name vlan29 up\n")
	h.device()
	p := startProxy(h.router, "[[share]]\nfrom = \"vlan*\"\nto = \"vlan*\"\n")
	testnet.Eventually(t, "all have the copy", func() bool { return strings.Count(p.get("/api/v1/mirrors"), `"local":"Office`) == 29 })
	d := diagnose(t, h.router)
	d.healthy("vlan29 has Office", "offers Office (_ipp._tcp) on vlan0 to vlan28")
	if lines := strings.Count(d.Output(), "\n"); lines > 40 {
		t.Errorf("it prints %d lines", lines)
	}
}

func TestDoctorExplainsHiddenDevices(t *testing.T) {
	h := newHome(t)
	h.router.Plug("guest", "192.168.30.1/24").Plug("lab", "192.168.40.1/24")
	h.device(slices.Concat(
		simnet.Printer("Office", "printer", "192.168.20.9"),
		simnet.Printer("Setup", "wpad", "192.168.20.10"),
		simnet.Printer("Thief", "thief", gateway),
	)...)
	to := func(target string) string { return strings.Replace(doctorShare, "lan", target, 1) }
	p := startProxy(h.router, doctorShare+"hosts = ['*', 'wpad']\n"+to("guest")+"deny_devices = ['Off*']\n"+to("lab")+"devices = ['Setup']\n")
	testnet.Eventually(t, "lan has its copies", func() bool { return strings.Contains(p.get("/api/v1/mirrors"), `"local":"Setup`) })
	diagnose(t, h.router).healthy(
		"iot has Office (_ipp._tcp), Setup (_ipp._tcp), Thief (_ipp._tcp)",
		"offers Office (_ipp._tcp), Setup (_ipp._tcp) on lan",
		`Office (_ipp._tcp) on iot: hidden from guest, as the share denies "Off*"`,
		"on iot: hidden from lab, as the share lists other devices",
		"Setup (_ipp._tcp) on iot: hidden from guest, as", "nobody is shown Thief (_ipp._tcp), as")
}

func TestDoctorTakesNoCreditForWhatItsQuestionsFind(t *testing.T) {
	h := newHome(t)
	startProxy(h.router, doctorShare)
	// It is on no list of types, and never announces itself.
	h.device(slices.Delete(simnet.Printer("Shy", "shy", "192.168.20.9"), 3, 4)...)
	expectLacks(t, diagnose(t, h.router).healthy("warn mirror had no copy of Shy (_ipp._tcp) on lan"), "Every step works")
}

func TestDoctorRepeatsTheProxysProblems(t *testing.T) {
	h := newHome(t)
	p := startProxy(h.router, doctorShare)
	writeConfig(h.router, "nonsense")
	p.Signal(syscall.SIGHUP)
	testnet.Eventually(t, "it is rejected", func() bool { return strings.Contains(p.get("/metrics"), `reloads_total{result="rejected"} 1`) })
	diagnose(t, h.router).broken("FAIL proxy", "reload")
}
