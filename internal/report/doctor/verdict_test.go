package doctor

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

func expect(t *testing.T, want string, findings ...finding) {
	t.Helper()
	var got []string
	for _, f := range condense(findings) {
		got = append(got, fmt.Sprintf("%s %s %s; %s", f.grade, f.step, f.what, f.fix))
	}
	text := strings.Join(got, "\n")
	if !strings.Contains(text, want) || slices.ContainsFunc(findings, finding.isFault) != strings.HasPrefix(want, "FAIL") {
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
		expect(t, test.want, test.judge("m").about("iot"))
	}
}

var iot = wire.MustName("iot.home.arpa")

func router(t *testing.T, text string, services ...status.Service) *proxy {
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
	open := hearing{families: []passage{{name: "IPv4", echoed: true}}}
	return &proxy{
		config: cfg, plan: plan.Make(cfg, ifaces), ifaces: ifaces,
		hearings: map[string]hearing{"iot": open, "lan": open}, services: map[wire.Name][]status.Service{iot: services},
	}
}

const (
	link     = "[[link]]\ninterface = \"iot\"\n"
	rule     = "[[link.rule]]\n"
	mirrored = "[[link]]\ninterface = \"lan\"\n[[link.mirror]]\nfrom = \"iot\"\nservices = [\"printers\"]\n"
	share    = "[[share]]\nfrom = \"iot\"\nto = \"lan\"\n"
)

// printerOn returns what the proxy says of a printer on iot.
func printerOn(instance, hidden string, hidings ...status.Hiding) status.Service {
	name, _ := iot.Child(instance, "_ipp", "_tcp")
	return status.Service{Summary: catalog.Service{Name: name}.Summary(), Visibility: status.Visibility{Hidden: hidden, Hidings: hidings}}
}

func TestTheProxysReasonsAreGraded(t *testing.T) {
	const hidden, byAddress = " Office (_ipp._tcp) on iot: hidden from lan, as ", rule + "clients = [\"192.168.1.0/24\"]\n"
	for _, test := range []struct {
		config, who string
		verdict     access.Verdict
		want        string
	}{
		{link + mirrored, "lan", access.Verdict{Cause: access.NoRule}, "FAIL rules" + hidden + "no share or rule includes it, which leaves nothing"},
		{link + mirrored, "lan", access.Verdict{Cause: access.OtherType, Rule: 2}, "FAIL rules" + hidden + "rule 2 lists other services"},
		{link + byAddress + mirrored, "192.168.1.0/24", access.Verdict{Cause: access.Denied, Rule: 1, Pattern: "off*"}, "FAIL rules" + hidden + `rule 1 denies "off*"`},
		{share, "lan", access.Verdict{Cause: access.ShutOut, Rule: 1}, "FAIL rules" + hidden + "rule 1 shows nothing"},
		{share, "lan", access.Verdict{Cause: access.OtherInstance}, "warn filter" + hidden + "the share lists other instances, which leaves nothing"},
		{share, "lan", access.Verdict{Cause: access.OtherDevice}, "warn filter" + hidden + "the share lists other devices"},
		{share + "services = [\"cast\"]\n", "guest", access.Verdict{Cause: access.NoRule}, "warn filter" + hidden + "the proxy passes on only cast"},
		{share, "guest", access.Verdict{Cause: access.NoRule}, "warn mirror had no copy of Office"},
	} {
		hiding := status.Hiding{From: test.who, By: status.ByRules, Reason: test.verdict.String()}
		if test.verdict.IsByShare() {
			hiding.By = status.ByShare
		}
		p := router(t, test.config, printerOn("Office", "", hiding))
		expect(t, test.want, p.judgeFeeds(t.Context(), iot)...)
	}
}

func TestToHideSomeIsANote(t *testing.T) {
	p := router(t, share, printerOn("Office", ""), printerOn("Payroll", "", status.Hiding{From: "lan", By: status.ByRules, Reason: `rule 1 denies "pay*"`}))
	p.copies = map[copyKey]string{{"lan", "office._ipp._tcp.iot.home.arpa"}: "Office._ipp._tcp.local"}
	expect(t, "note rules Payroll (_ipp._tcp) on iot: hidden from lan, as rule 1", p.judgeFeeds(t.Context(), iot)...)
	p = router(t, link, p.services[iot]...)
	expect(t, "note rules Payroll (_ipp._tcp) on iot: hidden from lan, as rule 1", p.judgeDevices(iot)...)
}

func TestADeviceIsBlamedOnlyWhereTheProxyHearsIt(t *testing.T) {
	p := router(t, share, printerOn("Office", "its host gives no address"))
	expect(t, "warn devices nobody is shown Office (_ipp._tcp), as its host gives no address; check the device", p.judgeDevices(iot)...)
	p.hearings["iot"] = hearing{families: []passage{{name: "IPv6", echoed: true}}}
	expect(t, "gives no address; first mend what is said of iot", p.judgeDevices(iot)...)
}

func TestAQuietLinkIsANote(t *testing.T) {
	p := router(t, share)
	expect(t, "note devices no device offers a service on iot", append(p.judgeDevices(iot), p.judgeFeeds(t.Context(), iot)...)...)
}

func TestADevicesNameStaysText(t *testing.T) {
	p := router(t, share, printerOn("a\x1b[2J\nFAIL"+them, ""), printerOn("Apple\u00a0TV", ""))
	var out strings.Builder
	(&report{out: &out}).print(t.Context(), section{"title", p.judgeFeeds(t.Context(), iot)})
	if want := `a\027[2J\010FAIL\000 (_ipp._tcp), Apple` + "\u00a0TV"; !strings.Contains(out.String(), want) {
		t.Errorf("%q is not in %q", want, &out)
	}
}

func TestCopies(t *testing.T) {
	p := router(t, share, printerOn("Office", ""))
	for want, c := range map[string]struct{ target, local string }{
		"ok mirror offers Office (_ipp._tcp) on lan":          {"lan", "Office._ipp._tcp.local"},
		"ok mirror offers Office (_ipp._tcp) as Office (iot)": {"lan", `Office\ \(iot\)._ipp._tcp.local`},
		"warn mirror holds back Office":                       {"lan", ""},
		"warn mirror had no copy":                             {"guest", "Office._ipp._tcp.local"},
	} {
		p.copies = map[copyKey]string{{c.target, "office._ipp._tcp.iot.home.arpa"}: c.local}
		expect(t, want, p.judgeFeeds(t.Context(), iot)...)
	}
}

func TestAFaultNamesAllItsInterfacesOnce(t *testing.T) {
	var findings []finding
	for _, iface := range []string{"a", "b", "c", "d", "a"} {
		findings = append(findings, passage{name: "IPv4"}.judge("m").about(iface))
	}
	expect(t, "FAIL m this machine's firewall drops inbound UDP 5353 on a, b, c and d (IPv4); "+
		strings.ReplaceAll(letIn, them, "a")+" (and likewise for the others)", findings...)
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

func TestAHostIsFoundWithoutAResolve(t *testing.T) {
	office := printerOn("Office", "")
	office.Host = "printer.iot.home.arpa"
	w := &walk{proxy: router(t, link, office)} // it has no resolver to ask
	if host, _ := w.hostOf(t.Context(), wire.MustName(office.Name)); !host.Equal(wire.MustName(office.Host)) {
		t.Errorf("the host is %v", host)
	}
}

func TestWhatTheRunningProxyLacks(t *testing.T) {
	const onlyLAN = link + rule + "clients = [\"lan\"]\n"
	for _, test := range []struct{ served, expected, want string }{
		{share + strings.Replace(share, "lan", "lo", 1), share, ""},
		{onlyLAN, onlyLAN, ""},
		{link, share, "[everything from iot to lan]"},
		{link, onlyLAN, "[these rules for iot.home.arpa]"},
		{share, link, "[these rules for iot.home.arpa]"},
		{share, share + "instances = [\"tv\"]\n", "from iot to lan]"},
		{share, share + "deny_devices = [\"tv\"]\n", "from iot to lan]"},
	} {
		got := few(lacks(router(t, test.served).plan, router(t, test.expected).plan))
		if !strings.HasSuffix(got, test.want) || test.want == "" && got != "" {
			t.Errorf("got %q, want %q for:\n%s", got, test.want, test.expected)
		}
	}
}

func TestWhenAResolverIsNeeded(t *testing.T) {
	for text, want := range map[string]bool{link: true, link + mirrored: false, share: false, strings.Replace(share, "lan", "lo", 1): true} {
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
		heard[r.Question().Fold()] = append(heard[r.Question().Fold()], r)
	}
	services, _ := heard.assemble(dnssd.Local)
	var summaries []catalog.Summary
	for _, s := range services {
		summaries = append(summaries, s.Summary())
	}
	printers := listenersAmong(slices.Concat(summaries, summaries))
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
		expect(t, want, printers[0].judge([]error{err}, false))
	}
}

func TestOnlyAFaultFails(t *testing.T) {
	for _, f := range []finding{ok("a", ""), skip("a", ""), note("a", ""), warning("a", "", ""), fault("a", "", "")} {
		var out strings.Builder
		r := &report{out: &out}
		r.print(context.Background(), section{"title", []finding{f}})
		err := r.conclude()
		allWell := f.grade == gradeOK || f.grade == gradeNote
		if (err != nil) != f.isFault() || strings.Contains(out.String(), "Every step works") != allWell {
			t.Errorf("%s: %v\n%s", f.grade, err, &out)
		}
	}
}
