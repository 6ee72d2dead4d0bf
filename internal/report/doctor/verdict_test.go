package doctor

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

func expect(t *testing.T, want string, findings ...finding) {
	t.Helper()
	var got []string
	for _, f := range findings {
		got = append(got, fmt.Sprintf("%s %s %s; %s", f.grade, f.step, f.what, f.fix))
	}
	text := strings.Join(got, "\n")
	if !strings.Contains(text, want) || hasFault(findings) != strings.HasPrefix(want, "FAIL") {
		t.Errorf("got  %s\nwant %s", text, want)
	}
}

func TestTheFirewallIsToldFromAQuietLink(t *testing.T) {
	const drops = " m this machine's firewall drops "
	a, b := netip.MustParseAddr("192.0.2.8"), netip.MustParseAddr("192.0.2.9")
	open := passage{name: "IPv4", echoed: true}
	type hosts = map[netip.Addr]bool
	for _, test := range []struct {
		want string
		hearing
	}{
		{"ok m", hearing{families: []passage{open}}},
		{"ok m", hearing{families: []passage{{others: true}}, senders: hosts{a: true}, onWire: hosts{a: true}}},
		{"FAIL" + drops + "inbound UDP 5353 on iot (IPv4)", hearing{families: []passage{{name: "IPv4"}, {name: "IPv6", echoed: true}}}},
		{"warn" + drops + "inbound UDP 5353 on iot (IPv6)", hearing{families: []passage{open, {name: "IPv6"}}}},
		{"FAIL" + drops + "inbound UDP 5353 on iot from 192.0.2.8", hearing{families: []passage{open, {name: "IPv6"}}, onWire: hosts{a: true}}},
		{"warn" + drops + "inbound UDP 5353 on iot from 192.0.2.9", hearing{families: []passage{open}, senders: hosts{a: true}, onWire: hosts{a: true, b: true}}},
		{"FAIL" + drops + "outbound", hearing{families: []passage{{sendErr: syscall.EPERM}}}},
	} {
		expect(t, test.want, test.judge("m", "iot"))
	}
}

var iot = wire.MustName("iot.home.arpa")

func router(t *testing.T, text string, services ...service) *proxy {
	t.Helper()
	cfg, err := config.Parse("test.toml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	const up = net.FlagUp | net.FlagRunning
	iface := func(index int, name, address string, flags net.Flags) ifwatch.Interface {
		return ifwatch.Interface{Interface: net.Interface{Index: index, Name: name, Flags: up | flags}, Addrs: []netip.Prefix{netip.MustParsePrefix(address)}}
	}
	ifaces := []ifwatch.Interface{
		iface(1, "lo", "127.0.0.1/8", net.FlagLoopback),
		iface(2, "iot", "192.168.20.1/24", net.FlagMulticast|net.FlagBroadcast),
		iface(3, "lan", "192.168.1.1/24", net.FlagMulticast|net.FlagBroadcast),
	}
	return &proxy{config: cfg, plan: plan.Make(cfg, ifaces), ifaces: ifaces, surveys: map[wire.Name]survey{iot: {services: services}}}
}

const (
	link   = "[[link]]\ninterface = \"iot\"\n"
	rule   = "[[link.rule]]\n"
	mirror = "[[link]]\ninterface = \"lan\"\n[[link.mirror]]\nfrom = \"iot\"\nservices = [\"printers\"]\n"
	share  = "[[share]]\nfrom = \"iot\"\nto = \"lan\"\n"
)

var office = service{instance: "Office", serviceType: "_ipp._tcp"}

func TestWhatLeavesAFeedEmptyIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		link + mirror: "ok rules lan may see Office",
		share:         "ok rules lan may see Office",
		link + rule + "clients = [\"10.0.0.0/8\"]\n" + mirror:                                   "FAIL rules leave it empty: no rule or share of iot lets lan in",
		link + rule + "clients = [\"10.0.0.0/8\"]\n" + rule + "services = [\"ssh\"]\n" + mirror: "FAIL rules leave it empty: rule 2 of iot applies to lan",
		link + rule + "deny_instances = [\"off*\"]\n" + mirror:                                  "FAIL rules leave it empty by hiding Office (_ipp._tcp): rule 1",
		link + rule + "clients = [\"lan\"]\nservices = []\n" + share:                            "FAIL rules leave it empty: rule 1",
		share + "services = [\"cast\"]\n":                                                       "warn filter leaves it empty: it takes only cast",
		share + "instances = [\"Ofice\"]\n":                                                     `warn filter leaves it empty: it takes only all services named "Ofice"`,
	} {
		p := router(t, text, office)
		_, findings := p.judgeRules(p.plan.Feeds[0])
		expect(t, want, findings...)
	}
}

func TestAQuietLinkIsANote(t *testing.T) {
	p := router(t, share)
	_, rules := p.judgeRules(p.plan.Feeds[0])
	expect(t, "note devices iot is quiet", append(p.judgeSource(iot), rules...)...)
}

func TestADevicesNameStaysText(t *testing.T) {
	p := router(t, share, service{instance: "a\x1b[2J\nFAIL", serviceType: "_ipp._tcp"})
	for _, f := range p.judgeSource(iot) {
		if strings.ContainsAny(f.what, "\x1b\n") {
			t.Errorf("%q", f.what)
		}
	}
}

func TestCopies(t *testing.T) {
	p := router(t, share)
	const source = "Office._ipp._tcp.iot.home.arpa"
	for want, c := range map[string]copyJSON{
		"ok mirror offers Office (_ipp._tcp) on lan":          {"lan", source, "Office._ipp._tcp.local"},
		"ok mirror offers Office (_ipp._tcp) as Office (iot)": {"lan", source, `Office\ \(iot\)._ipp._tcp.local`},
		"warn mirror holds back Office":                       {"lan", source, ""},
		"warn mirror offers nothing":                          {"guest", source, "Office._ipp._tcp.local"},
	} {
		expect(t, want, p.judgeCopies(p.plan.Feeds[0], []copyJSON{c}))
	}
}

func TestARuleAgainstTheResolver(t *testing.T) {
	const behind, onlyLAN = "[listen]\ndns = [\"127.0.0.1:5300\"]\n", link + rule + "clients = [\"lan\"]\n"
	resolver := netip.MustParseAddrPort("127.0.0.1:53")
	for text, want := range map[string]string{
		behind + onlyLAN: "FAIL resolver the rules hide",
		"deny = [\"127.0.0.1\"]\n" + behind + link: "FAIL proxy refuses",
		onlyLAN: "skip resolver", // clients ask the proxy itself
		"trusted_resolvers = [\"127.0.0.1\"]\n" + behind + onlyLAN: "skip resolver",
	} {
		cause, _ := router(t, text).accessCause(iot, resolver, false)
		expect(t, want, cause)
	}
	if cause, found := router(t, behind+link).accessCause(iot, resolver, false); found {
		t.Errorf("an open link gave %v", cause)
	}
}

func TestWhenAResolverIsNeeded(t *testing.T) {
	for text, want := range map[string]bool{link: true, link + mirror: false, share: false, strings.Replace(share, "lan", "lo", 1): true} {
		if got := router(t, text).needsResolver(iot); got != want {
			t.Errorf("%v for:\n%s", got, text)
		}
	}
}

func TestResolversAreRecognised(t *testing.T) {
	for text, want := range map[string]string{
		"dnsmasq-2.92": "dnsmasq", "dnsmasq-pi-hole-v2.90": "pihole", "unbound 1.22.0": "unbound", "9.20.4-Debian": "bind",
		"systemd-resolve\n": "systemd-resolved", "PowerDNS Recursor 5.2": "powerdns", "none of your business": "",
	} {
		if got := productOf(text).keyword; got != want {
			t.Errorf("%q is taken for %q", text, got)
		}
	}
}

func TestPrinters(t *testing.T) {
	heard := answers{}
	for _, r := range simnet.Printer("Office", "printer", "192.168.20.9") {
		heard[r.Question().Fold()] = append(heard[r.Question().Fold()], heardRecord{Record: r})
	}
	printers := printersAmong(append(heard.services(dnssd.Local), heard.services(dnssd.Local)...))
	if len(printers) != 1 {
		t.Fatalf("found %v", printers)
	}
	const fails = "FAIL printer Office (_ipp._tcp) is listed, but a connection to 192.168.20.9:631 "
	for err, want := range map[error]string{
		nil:                    "ok printer",
		errPortClosed:          "note printer",
		os.ErrDeadlineExceeded: fails + "is dropped; let it through the firewall",
		syscall.ECONNREFUSED:   fails + "is rejected; let it through the firewall",
		syscall.EHOSTUNREACH:   fails + "is rejected; let it through the firewall",
		syscall.ENETUNREACH:    fails + "has no route",
	} {
		expect(t, want, judgePrinter(printers[0], []error{err}))
	}
}

func TestOnlyAFaultFails(t *testing.T) {
	for _, f := range []finding{ok("a", ""), skip("a", ""), note("a", ""), warning("a", "", ""), fault("a", "", "")} {
		var out strings.Builder
		r := &report{out: &out}
		r.print(context.Background(), section{"title", []finding{f}})
		err := r.conclude()
		allWell := f.grade != gradeWarning && !f.isFault()
		if (err != nil) != f.isFault() || strings.Contains(out.String(), "Every step works") != allWell {
			t.Errorf("%s: %v\n%s", f.grade, err, &out)
		}
	}
}
