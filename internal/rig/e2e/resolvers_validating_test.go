//go:build linux

package e2e

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// startValidating runs a resolver that validates from root, with what
// resolver-config prints for it, as the laptop's.
func startValidating(h *home, p *proxy, resolver string, root testnet.Root) {
	h.Helper()
	snippet := p.sdproxy("resolver-config", resolver)
	anchors := func() string { return p.sdproxy("resolver-config", resolver, "--anchors") }
	switch resolver {
	case "dnsmasq":
		h.router.Dnsmasq(fmt.Sprintf("dnssec\ntrust-anchor=.,%s,13,2,%s\nserver=%s\nstop-dns-rebind\n%s", root.KeyTag, root.Digest, root.Address, snippet))
	case "unbound":
		h.router.Unbound(gateway, fmt.Sprintf("root-hints: %q\ntrust-anchor: \". DS %s\"\n%s", root.Hints, root.DS(), snippet))
	case "powerdns":
		h.router.PowerDNS(gateway, root, snippet, anchors())
	case "knot-resolver":
		h.router.KnotResolver(gateway, root, snippet)
	case "systemd-resolved":
		h.router.Resolved(gateway, snippet, anchors())
	case "bind":
		server := h.Host("bind").Plug("lan", "192.168.1.53/24")
		options, rest := anchors(), primaryZones(server, snippet, "home.arpa", "lan", "168.192.in-addr.arpa")
		if strings.Contains(options, "outside options") {
			options, rest = "", options+rest
		}
		server.ValidatingBind(root, options, rest)
		h.laptop.File("resolv.conf", "nameserver 192.168.1.53\nsearch lan\n")
	}
}

func TestResolversUnderASignedRoot(t *testing.T) {
	t.Parallel()
	for _, resolver := range []string{"dnsmasq", "unbound", "bind", "powerdns", "knot-resolver", "systemd-resolved"} {
		t.Run(resolver+"/unsigned", func(t *testing.T) { testUnderASignedRoot(t, resolver, "") })
		t.Run(resolver+"/signed and slow", func(t *testing.T) {
			testUnderASignedRoot(t, resolver, "query_wait = \"4s\"\ndnssec.enabled = true\n")
		})
	}
}

func testUnderASignedRoot(t *testing.T, resolver, settings string) {
	h := newHome(t)
	testnet.Need(t, "dig")
	root := h.Host("root").Plug("lan", "192.168.1.2/24").SignedRoot("192.168.1.2")
	config := settings + documented(t, "reference/resolvers.md", "sdproxy")
	if resolver == "bind" {
		config = strings.Replace(config, `dns = ["127.0.0.1:5300"]`, "", 1)
	}
	const domain = `B\195\188ro\032\"1\".home.arpa.`
	config = strings.Replace(config, `"Living Room.home.arpa"`, `'Büro "1".home.arpa'`, 1)
	h.device()
	p := startProxy(h.router, config)
	startValidating(h, p, resolver, root)
	ask := func(question string) string {
		out, _ := h.laptop.Try("dig", append([]string{"+tries=3", "+timeout=6"}, strings.Fields(question)...)...)
		return out
	}

	// These two only forward, and the root does not recurse.
	if resolver != "dnsmasq" && resolver != "systemd-resolved" {
		expectContains(t, ask("nowhere A"), "NXDOMAIN", " ad;")
		ask("lan SOA") // the root's denials are now cached
		ask("other.lan A")
		ask("arpa SOA")
	}
	answers := map[string]string{
		"lb._dns-sd._udp.lan PTR":                     domain,
		"b._dns-sd._udp.0.1.168.192.in-addr.arpa PTR": domain,
		"_ipp._tcp." + domain + " PTR":                "Office._ipp._tcp." + domain,
		"printer.iot.home.arpa A":                     "192.168.20.9",
		"sdproxy.home.arpa A":                         "\t" + gateway + "\n",
	}
	validates := settings != "" && (resolver == "unbound" || resolver == "powerdns" || resolver == "bind")
	for question, want := range answers {
		out := ask(question)
		expectContains(t, strings.ToLower(out), "status: noerror", strings.ToLower(want)) // Knot Resolver folds case
		if validates && !strings.HasPrefix(question, "sdproxy") {
			expectContains(t, out, " ad;")
		}
	}
	var absent sync.WaitGroup
	for i := range 8 {
		absent.Go(func() {
			expectContains(t, ask(fmt.Sprintf("nobody%d.iot.home.arpa A", i)), "status: NOERROR", "ANSWER: 0")
		})
	}
	absent.Wait()
	h.laptop.Start(binary(t), "browse", "--pin", p.pin).Expect(`\+ Office .*192.168.20.9`)
}
