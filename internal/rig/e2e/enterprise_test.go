//go:build linux

package e2e

import (
	"crypto/tls"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/pushclient"
)

// An enterprise is two sites and a hub under example.net, all on one backbone.
// East has a pair of proxies.
type enterprise struct {
	*testing.T
	client             *testnet.Host
	east1, east2, west *proxy
	hub                *proxy
	eastLink, westLink *testnet.Host
}

func newEnterprise(t *testing.T) *enterprise {
	t.Helper()
	t.Parallel()
	n := testnet.New(t)
	host := func(name string, last int) *testnet.Host {
		h := n.Host(name).Plug("wan", fmt.Sprintf("10.0.0.%d/24", last))
		h.File("resolv.conf", "nameserver 10.0.0.54\n")
		return h
	}
	e := &enterprise{T: t, client: host("client", 100)}
	e.eastLink, e.westLink = n.Host("east-printer").Plug("east", "10.1.0.9/24"), n.Host("west-printer").Plug("west", "10.2.0.9/24")
	pair := documented(t, "reference/sites.md", "pair")
	e.east1 = startProxy(host("east1", 11).Plug("east", "10.1.0.1/24"), pair)
	e.east2 = startProxy(host("east2", 12).Plug("east", "10.1.0.2/24"),
		strings.NewReplacer("east1", "east2", "east2", "east1", "0.11", "0.12", "0.12", "0.11", "priority = 0", "priority = 10", "priority = 10", "priority = 0").Replace(pair))
	e.west = startProxy(host("west", 21).Plug("west", "10.2.0.1/24"),
		"hostname = \"west1.example.net\"\naddresses = [\"10.0.0.21\"]\n[[link]]\ninterface = \"west\"\ndomain = \"west.example.net\"\n")

	hub := host("hub", 30)
	hub.Run("sh", "-c", fmt.Sprintf("cat %s/state/tls.crt %s/state/tls.crt >%s/east-ca.pem", e.east1.host.Dir, e.east2.host.Dir, hub.Dir))
	e.hub = startProxy(hub, strings.Replace(documented(t, "reference/sites.md", "hub"), "sha256/…", e.west.pin, 1))

	bind := host("bind", 53)
	notes := regexp.MustCompile(`(?m)^note: .*`) // from standard error
	hubRecords := notes.ReplaceAllString(e.hub.sdproxy("resolver-config", "bind", "--address", "10.0.0.30"), "")
	records := "ns A 10.0.0.53\n" + hubRecords + e.east1.sdproxy("resolver-config", "bind") + e.west.sdproxy("resolver-config", "bind")
	bind.Bind("allow-recursion { any; };", fmt.Sprintf("zone example.net { type primary; file %q; };", bind.File("zone", zoneFile("ns", records))))
	host("unbound", 54).Unbound("10.0.0.54", "stub-zone:\nname: example.net\nstub-addr: 10.0.0.53\n")
	return e
}

func TestAPrinterAtASiteReachesASubscriberAtTheHub(t *testing.T) {
	e := newEnterprise(t)
	watch := e.client.Start(binary(t), "watch", "_ipp._tcp.all.example.net", "PTR", "--pin", e.hub.pin)
	east := e.eastLink.Avahi("", "Lobby")
	watch.Expect(`add .* PTR Lobby._ipp._tcp.east.example.net.`)
	west := e.westLink.Avahi("", "Lobby")
	watch.Expect(`add .* PTR Lobby._ipp._tcp.west.example.net.`)
	expectDig(t, e.client, "Lobby._ipp._tcp.east.example.net. Lobby._ipp._tcp.west.example.net.", "_ipp._tcp.all.example.net", "PTR")
	expectDig(t, e.client, "10.2.0.9", "west-printer.west.example.net")

	// New settings make a new connection to the site.
	e.hub.reload(strings.Replace(documented(t, "reference/sites.md", "hub"), `"sha256/…"`, fmt.Sprintf("%q\ngrace = \"1m\"", e.west.pin), 1))
	time.Sleep(3 * time.Second)
	if strings.Contains(watch.Output(), "remove") {
		t.Errorf("a false removal:\n%s", watch.Output())
	}

	west.Stop(syscall.SIGTERM)
	watch.Expect(`remove .* PTR Lobby._ipp._tcp.west.example.net.`)
	east.Stop(syscall.SIGKILL)
	e.client.Run(binary(t), "reconfirm", "_ipp._tcp.all.example.net", "PTR", "Lobby._ipp._tcp.east.example.net", "--pin", e.hub.pin)
	watch.Expect(`remove .* PTR Lobby._ipp._tcp.east.example.net.`)
}

func TestOneRemoteSharesASiteWithManyVLANs(t *testing.T) {
	testnet.Need(t, "avahi-browse")
	t.Parallel()
	n := testnet.New(t)
	printer, phone := n.Host("printer").Plug("vlan20", "10.1.0.9/24"), n.Host("phone").Plug("lan", "10.2.0.9/24")
	simnet.NewDevice(printer.Multicast("vlan20"), simnet.Quirks{}, simnet.Printer("Lobby", "lobby", "10.1.0.9")...)
	site := startProxy(n.Host("north").Plug("wan", "10.0.0.11/24").Plug("vlan20", "10.1.0.1/24"), documented(t, "reference/sites.md", "site"))
	startProxy(n.Host("hub").Plug("wan", "10.0.0.30/24").Plug("lan", "10.2.0.1/24"), fmt.Sprintf(`
[[remote]]
domain = "north.example.net"
server = "10.0.0.11:853"
pin = %q
[[share]]
from = "north.example.net"
to = "lan"
services = ["printers"]
devices = ["lobby"]
`, site.pin))
	phone.Bus()
	phone.Avahi("")
	phone.Start("avahi-browse", "--resolve", "--parsable", "_ipp._tcp").Expect(`Lobby;.*;lobby.local;10.1.0.9;631`)
}

func TestAShareFromARemotesMergeOfOtherDomainsIsMirrored(t *testing.T) {
	testnet.Need(t, "avahi-browse")
	t.Parallel()
	n := testnet.New(t)
	printer, phone := n.Host("printer").Plug("vlan20", "10.1.0.9/24"), n.Host("phone").Plug("lan", "10.2.0.9/24")
	simnet.NewDevice(printer.Multicast("vlan20"), simnet.Quirks{}, simnet.Printer("Lobby", "lobby", "10.1.0.9")...)
	site := startProxy(n.Host("north").Plug("wan", "10.0.0.11/24").Plug("vlan20", "10.1.0.1/24"), `
link = [{interface = "vlan20", domain = "First Floor.example.net", host_domain = "hosts.example.net"}]
merge = [{domain = "all.example.net", from = ["First Floor.example.net"]}]`)
	startProxy(n.Host("hub").Plug("wan", "10.0.0.30/24").Plug("lan", "10.2.0.1/24"), fmt.Sprintf(`
remote = [{domain = "all.example.net", server = "10.0.0.11:853", pin = %q}]
share = [{from = "all.example.net", to = "lan", suffix = "north"}]`, site.pin))
	phone.Bus()
	phone.Avahi("")
	phone.Start("avahi-browse", "--resolve", "--parsable", "_ipp._tcp").Expect(`Lobby.*north.*;lobby-north.local;10.1.0.9;631`)
}

func TestOneOfAPairFails(t *testing.T) {
	for title, fail := range map[string]func(*proxy){
		"killed":  func(p *proxy) { p.Stop(syscall.SIGKILL) },
		"cut off": func(p *proxy) { p.host.Firewall(`iifname != "lo" drop`) },
	} {
		t.Run(title, func(t *testing.T) {
			e := newEnterprise(t)
			device := simnet.NewDevice(e.eastLink.Multicast("east"), simnet.Quirks{}, simnet.Printer("Lobby", "lobby", "10.1.0.9")...)
			direct := e.client.Start(binary(t), "watch", "_ipp._tcp.east.example.net", "PTR", "--pin", e.east1.pin, "--pin", e.east2.pin)
			viaHub := e.client.Start(binary(t), "watch", "_ipp._tcp.all.example.net", "PTR", "--pin", e.hub.pin)
			direct.Expect("add")
			viaHub.Expect("add")
			expectDig(t, e.client, "east1.example.net. east2.example.net.", "@10.0.0.12", "east.example.net", "NS")

			began := time.Now()
			fail(e.east1)
			testnet.Eventually(t, "BIND answers", func() bool { return dig(e.client, "@10.0.0.53", "lobby.east.example.net") == "10.1.0.9" })
			t.Logf("BIND answered after %v", time.Since(began))
			testnet.Eventually(t, "both subscribers have moved", func() bool { return e.east2.metric("sdproxy_subscriptions") == 2 })
			t.Logf("subscribers moved after %v", time.Since(began))

			time.Sleep(4 * time.Second) // a false removal would come within this
			if out := direct.Output() + viaHub.Output(); strings.Contains(out, "remove") {
				t.Errorf("a false removal:\n%s", out)
			}
			device.Goodbye()
			direct.Expect("remove")
			viaHub.Expect("remove")
		})
	}
}

// trustAnchors returns what `sdproxy dnssec` prints, and from it a file for
// delv and a configuration for Unbound.
func trustAnchors(h *home, p *proxy) (printed, file, unbound string) {
	h.Helper()
	printed = strings.ReplaceAll(p.sdproxy("dnssec"), "; only if this name is delegated too: ", "")
	var anchors string
	for _, ds := range regexp.MustCompile(`(?m)^((?:iot|sdproxy)\S+) \d+ DS (\d+ \d+ \d+) (\w+)$`).FindAllStringSubmatch(printed, -1) {
		anchors += fmt.Sprintf("trust-anchors { %s static-ds %s %q; };\n", ds[1], ds[2], ds[3])
		unbound = fmt.Sprintf("trust-anchor: %q\nlocal-zone: %q transparent\n%sstub-zone:\nname: %[2]q\nstub-addr: %[4]s\n", ds[0], ds[1], unbound, gateway)
	}
	return printed, h.laptop.File("anchors.conf", anchors), unbound
}

func TestDNSSECAndDANE(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "delv")
	device := h.device(simnet.Printer(`Caf\195\169\032A\.1`, "Printer", "192.168.20.9")...)
	p := startProxy(h.router, "[dnssec]\nenabled = true\n"+iotLink)
	printed, file, unbound := trustAnchors(h, p)
	for question, want := range map[string]string{
		list + " PTR": "; fully validated", `Caf\195\169\032A\.1.` + list + " SRV": "; fully validated", "pRiNtEr.iot.home.arpa A": "; fully validated",
		"iot.home.arpa SOA": "; fully validated", "printer.iot.home.arpa AAAA": "; negative response, fully validated",
		"iot.home.arpa TXT": "; negative response, fully validated", "_tcp.iot.home.arpa A": "; negative response, fully validated",
	} {
		expectContains(t, h.laptop.Run("delv", append([]string{"@" + gateway, "-a", file, "+root=iot.home.arpa"}, strings.Fields(question)...)...), want)
	}

	h.laptop.Unbound("127.0.0.1", "aggressive-nsec: yes\n"+unbound)
	expectContains(t, h.laptop.Run("dig", "@127.0.0.1", "+dnssec", "late.iot.home.arpa", "AAAA"), "status: NOERROR", " ad;", "ANSWER: 0", "NSEC")
	device.Set(simnet.Printer("Late", "late", "192.168.20.7")...)
	device.Announce()
	// The denial of one type, though cached, denies no other.
	expectContains(t, h.laptop.Run("dig", "@127.0.0.1", "late.iot.home.arpa", "A"), " ad;", "192.168.20.7")

	expectContains(t, printed, "_853._tcp.sdproxy.home.arpa. 3600 TLSA "+strings.ToLower(strings.Join(strings.Fields(dig(h.laptop, "+nosplit", "_853._tcp.sdproxy.home.arpa", "TLSA")), " ")))
	h.laptop.Start(binary(t), "watch", list, "PTR", "--dane", "--resolver", "127.0.0.1").Expect("^add")
	// Nothing is validated on this path, and the system's authorities are no substitute.
	cert := filepath.Join(h.router.Dir, "state", "tls.crt")
	h.laptop.Start("env", "SSL_CERT_FILE="+cert, binary(t), "watch", list, "PTR", "--dane").Expect("failed to verify.*no validated TLSA")
	h.laptop.Start(binary(t), "watch", list, "PTR", "--dane", "--ca", cert).Expect("^add")

	// SNI names the SRV target (RFC 8765 §7.2), and the caller's own check still counts.
	client, _ := pushclient.New(pushclient.Options{DANE: true, Resolvers: []string{"127.0.0.1"}, Dial: h.laptop.Dial, TLS: &tls.Config{
		ServerName:       "other.example",
		VerifyConnection: func(state tls.ConnectionState) error { return errors.New("vetoed " + state.ServerName) },
	}})
	defer client.Close()
	expectContains(t, fmt.Sprint(client.Reconfirm(t.Context(), simnet.Record("late.iot.home.arpa. 0 A 192.168.20.7"))), "vetoed sdproxy.home.arpa")

	// A supplied key gives a second proxy the same DS.
	other := writeConfig(h.printer, fmt.Sprintf("[dnssec]\nenabled = true\nkey = %q\n%s", filepath.Join(h.router.Dir, "state", "dnssec.key"), iotLink))
	expectContains(t, h.printer.Run(binary(t), "dnssec", "--config", other), regexp.MustCompile(`(?m)^iot\..*`).FindString(printed))
}

func TestOddQuestionsAndRecordsValidate(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "delv")
	device := h.device(simnet.Records(
		`phone.local. 120 NAPTR 1 1 "S" "SIP+D2U" "" _Sip._udp.Example.`, "phone.local. 120 HTTPS 1 Web.Example.", "*.local. 120 A 192.168.20.5",
		"odd.local. 120 A 192.168.20.6", "odd.local. 120 NS ns.example.", "odd.local. 120 RRSIG A 13 2 120 20300101000000 20200101000000 1 local. AAAA",
		"cut.local. 120 NS ns.example.",
	)...)
	// The inner zone has no trust anchor of its own.
	p := startProxy(h.router, "[dnssec]\nenabled = true\n"+iotLink+"[[link]]\ninterface = \"lan\"\ndomain = \"Inner.x.iot.home.arpa\"\n")
	_, file, unbound := trustAnchors(h, p)
	h.laptop.Unbound("127.0.0.1", "aggressive-nsec: yes\ncache-min-ttl: 60\n"+unbound)
	resolve := func(name, rrtype string) string {
		return h.laptop.Run("dig", "@127.0.0.1", "+dnssec", name+".iot.home.arpa", rrtype)
	}
	const positive, negative = "; fully validated", "; negative response, fully validated"
	for _, c := range []struct{ name, rrtype, want string }{
		{"pHone", "NAPTR", positive},
		{"phone", "HTTPS", positive},
		{"*", "A", positive},
		{"odd", "ANY", positive},
		{"cut", "ANY", negative},
		{"_tcp", "ANY", negative},
		{"_udp", "NSEC", positive},
		{"iNNer.x", "DS", positive},
		{"inner.x", "SOA", positive},
		{"_tcp.inner.x", "A", negative},
	} {
		expectContains(t, h.laptop.Run("delv", "@"+gateway, "-a", file, "+root=iot.home.arpa", c.name+".iot.home.arpa", c.rrtype), c.want)
		expectContains(t, resolve(c.name, c.rrtype), "status: NOERROR", " ad;")
	}
	expectDig(t, h.laptop, `\000.odd.iot.home.arpa. A RRSIG NSEC`, "odd.iot.home.arpa", "NSEC")
	expectContains(t, resolve("phone", "RRSIG"), "status: NOERROR", "ANSWER: 1,")

	// Even a resolver that stretches TTLs denies no type because ANY found none.
	expectContains(t, resolve("late", "ANY"), " ad;", "ANSWER: 0")
	device.Set(simnet.Printer("Late", "late", "192.168.20.7")...)
	device.Announce()
	expectContains(t, resolve("late", "A"), " ad;", "192.168.20.7")
}
