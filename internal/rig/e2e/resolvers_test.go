//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// What home routers and careful operators turn on.
const (
	strictDnsmasq = "stop-dns-rebind\nbogus-priv\ndomain-needed\nlocal=/lan/\n"
	strictUnbound = "private-address: 192.168.0.0/16\nqname-minimisation: yes\nqname-minimisation-strict: yes\nuse-caps-for-id: yes\n"
)

func zoneFile(server, records string) string {
	return fmt.Sprintf("$TTL 300\n@ SOA %[1]s hostmaster 1 7200 3600 86400 10\n@ NS %[1]s\n%s", server, records)
}

func primaryZones(host *testnet.Host, records string, zones ...string) (config string) {
	for _, zone := range zones {
		file := host.File(zone+".zone", zoneFile("ns.home.arpa.", "ns.home.arpa. A 192.168.1.53\n"+records))
		config += fmt.Sprintf("zone %q { type primary; file %q; forwarders {}; };\n", zone, file)
	}
	return config
}

func TestTheDocumentedResolverConfigurations(t *testing.T) {
	for _, resolver := range []string{"dnsmasq", "unbound", "bind"} {
		t.Run(resolver, func(t *testing.T) {
			h := newHome(t)
			h.router.Batch("address del fd00:20::1/64 dev iot") // the example has none
			config, snippet := documented(t, "reference/resolvers.md", "sdproxy"), documented(t, "reference/resolvers.md", resolver)
			switch resolver {
			case "dnsmasq":
				h.router.Dnsmasq(strictDnsmasq + snippet)
			case "unbound":
				h.router.Unbound(gateway, strictUnbound+snippet)
			case "bind":
				config = strings.Replace(config, "dns = [\"127.0.0.1:5300\"]", "", 1)
				server := h.Host("bind").Plug("lan", "192.168.1.53/24")
				server.Bind("allow-recursion { any; };", primaryZones(server, snippet, "home.arpa", "lan", "168.192.in-addr.arpa"))
				h.laptop.File("resolv.conf", "nameserver 192.168.1.53\nsearch lan\n")
			}
			h.printer.Avahi("", "Office")
			p := startProxy(h.router, config)
			if printed := p.sdproxy("resolver-config", resolver); printed != snippet {
				t.Errorf("the page is out of date; the command prints:\n%s", printed)
			}

			const domain = `Living\032Room.home.arpa.`
			for question, want := range map[string]string{
				"lb._dns-sd._udp.lan PTR":                      domain,
				"b._dns-sd._udp.0.1.168.192.in-addr.arpa PTR":  domain,
				"_universal._sub._ipp._tcp." + domain + " PTR": "Office._ipp._tcp." + domain,
				"Office._ipp._tcp." + domain + " SRV":          "0 0 631 printer.iot.home.arpa.",
				"printer.iot.home.arpa A":                      "192.168.20.9",
				"-x 192.168.20.9":                              "printer.iot.home.arpa.",
			} {
				expectDig(t, h.laptop, want, strings.Fields(question)...)
			}
			for _, absent := range []string{"printer.iot.home.arpa AAAA", "printer.iot.home.arpa HTTPS", "nobody.iot.home.arpa A"} {
				expectContains(t, h.laptop.Run("dig", strings.Fields(absent)...), "status: NOERROR", "ANSWER: 0")
			}
			h.laptop.Start(binary(t), "browse", "--pin", p.pin).Expect(`\+ Office .*192.168.20.9`)
			expectContains(t, h.laptop.Run(binary(t), "doctor", "Living Room.home.arpa", "--pin", p.pin), "Every step works")
		})
	}
}

const behindDnsmasq = "[listen]\ndns = [\"127.0.0.1:5300\"]\n"

func TestAPageIsPrintedAcrossSubnets(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "ippeveprinter", "ipptool")
	h.printer.Bus()
	h.printer.Avahi("")
	spool := filepath.Dir(h.printer.File("spool/.keep", ""))
	h.printer.Start("ippeveprinter", "-k", "-d", spool, "-p", "631", "-f", "application/pdf", "Office Printer")
	p := startProxy(h.router, behindDnsmasq+iotLink)
	h.router.Dnsmasq(strictDnsmasq + p.sdproxy("resolver-config", "dnsmasq"))

	found := decode[struct {
		Host string
		Port int
	}](t, h.laptop.Start(binary(t), "browse", "_ipp._tcp", "--json", "--pin", p.pin).Expect(`\{.*"rp=.*\}`)[0])
	// This printer refuses a Host header outside .local, so it is sent its address.
	address := strings.Fields(h.laptop.Run("getent", "ahostsv4", found.Host))[0]
	expectPrinted(t, spool, func(page string) {
		h.laptop.Run("ipptool", "-t", "-f", page, fmt.Sprintf("ipp://%s:%d/ipp/print", address, found.Port), "print-job.test")
	})
}

func expectPrinted(t *testing.T, spool string, send func(page string)) {
	t.Helper()
	content, page := "%PDF-1.4\n"+strings.Repeat("% a page across subnets\n", 10_000)+"%%EOF\n", filepath.Join(t.TempDir(), "page.pdf")
	if err := os.WriteFile(page, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	send(page)
	testnet.Eventually(t, "the page has arrived intact", func() bool {
		jobs, _ := filepath.Glob(filepath.Join(spool, "*.pdf"))
		if len(jobs) != 1 {
			return false
		}
		arrived, _ := os.ReadFile(jobs[0])
		return string(arrived) == content
	})
}

func TestAvahiAsAWideAreaClient(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "avahi-browse")
	h.printer.Avahi("", "Office")
	startProxy(h.router, iotLink)
	h.laptop.Bus()
	h.laptop.Avahi("[wide-area]\nenable-wide-area=yes")
	h.laptop.Start("avahi-browse", "--resolve", "--parsable", "--domain", "iot.home.arpa", "_ipp._tcp").
		Expect(`=;.*;Office;.*;iot.home.arpa;printer.iot.home.arpa;192.168.20.9;631;`)
}

func TestRulesBehindATrustedResolver(t *testing.T) {
	h := newHome(t)
	h.router.Plug("guest", "192.168.30.1/24")
	guest := h.Host("guest").Plug("guest", "192.168.30.5/24").Via("192.168.30.1")
	guest.File("resolv.conf", "nameserver 192.168.30.1\n")
	h.device(append(simnet.Printer("Office", "printer", "192.168.20.9"), simnet.Service("NAS", "_smb._tcp", "nas", "192.168.20.8")...)...)
	p := startProxy(h.router, documented(t, "reference/access.md", "rules"))
	h.router.Dnsmasq(p.sdproxy("resolver-config", "dnsmasq", "--client-subnet"))
	for range 2 { // neither is served from the other's cached answer
		expectDig(t, h.laptop, "192.168.20.8", "nas.iot.home.arpa")
		expectDig(t, guest, "", "nas.iot.home.arpa")
	}
	expectDig(t, guest, "", "+subnet=192.168.1.50/32", "nas.iot.home.arpa")
	expectDig(t, guest, "192.168.20.9", "printer.iot.home.arpa")
	if out := guest.Run(binary(t), "browse", "iot.home.arpa", "--once", "--pin", p.pin); !strings.Contains(out, "Office") || strings.Contains(out, "NAS") {
		t.Errorf("the guest sees:\n%s", out)
	}
}

// The page's first example, with the defaults that a new user has.
func TestTheFirstExampleOfTheResolversPage(t *testing.T) {
	h := newHome(t)
	h.device()
	p := startProxy(h.router, documented(t, "reference/resolvers.md", "first"))
	h.router.Dnsmasq(strictDnsmasq + p.sdproxy("resolver-config", "dnsmasq"))
	expectDig(t, h.laptop, "iot.home.arpa.", "lb._dns-sd._udp.lan", "PTR")
	expectDig(t, h.laptop, "192.168.20.9", "printer.iot.home.arpa")
	expectContains(t, h.laptop.Run(binary(t), "doctor", "iot.home.arpa", "--pin", p.pin), "Every step works")
}

// PowerDNS asks the proxy for its name, and must not be told 127.0.0.1.
func TestPowerDNSGivesClientsAnAddressForPush(t *testing.T) {
	h := newHome(t)
	root := h.Host("root").Plug("lan", "192.168.1.2/24").SignedRoot("192.168.1.2")
	h.device()
	p := startProxy(h.router, documented(t, "reference/resolvers.md", "first"))
	startValidating(h, p, "powerdns", root)
	expectContains(t, h.laptop.Run(binary(t), "doctor", "iot.home.arpa", "--pin", p.pin), "Every step works")
}

func TestResolversThatServeExpiredAnswers(t *testing.T) {
	h := newHome(t)
	device := h.device()
	p := startProxy(h.router, "[listen]\ndns = [\":5300\"]\n"+iotLink)
	lines := func(args ...string) string {
		const withoutNotes = `"$0" resolver-config "$@" 2>/dev/null`
		return h.router.Run("sh", append([]string{"-c", withoutNotes, binary(t), "--config", p.file, "--address", gateway + ":5300"}, args...)...)
	}
	// Pi-hole 6 writes these for its dnsmasq, and leaves the second out once dns.cache.optimizer is negative.
	const pihole, optimizer = "cache-rr=ANY\n", "use-stale-cache=3600\n"
	expectContains(t, lines("pihole"), "pihole-FTL --config dns.cache.optimizer -1")
	const asInstalled, asTold, namingClients, unbound = "192.168.1.61", "192.168.1.62", "192.168.1.63", "192.168.1.64"
	host := func(address string) *testnet.Host { return h.Host("dns"+address[10:]).Plug("lan", address+"/24") }
	host(asInstalled).Dnsmasq(pihole + optimizer + lines("pihole"))
	host(asTold).Dnsmasq(pihole + lines("pihole"))
	host(namingClients).Dnsmasq(pihole + optimizer + lines("pihole", "--client-subnet"))
	host(unbound).Unbound(unbound, "serve-expired: yes\nserve-expired-client-timeout: 0\n"+lines("unbound"))

	const name = "printer.iot.home.arpa"
	for _, resolver := range []string{asInstalled, namingClients, unbound, asTold} {
		expectDig(t, h.laptop, "192.168.20.9", "@"+resolver, name)
	}
	device.Goodbye()
	device.Set(simnet.Printer("Office", "printer", "192.168.20.10")...)
	device.Announce()
	time.Sleep(11 * time.Second) // past the TTL, without a query that would refresh a cache
	expectDig(t, h.laptop, "192.168.20.9", "@"+asInstalled, name)
	for _, resolver := range []string{asTold, namingClients, unbound} {
		expectDig(t, h.laptop, "192.168.20.10", "@"+resolver, name)
	}
}
