//go:build linux

package e2e

import (
	"slices"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const (
	guestGateway = "192.168.30.1"
	labGateway   = "192.168.40.1"
	sharePort    = "-p8766"
)

// A sharedHome also has guests, and a lab that no share names. iot has a
// printer and a NAS, and lan and guest each have a service of their own.
type sharedHome struct {
	*home
	guest, lab *testnet.Host
}

func newSharedHome(t *testing.T) *sharedHome {
	t.Helper()
	h := &sharedHome{home: newHome(t)}
	h.router.Plug("guest", guestGateway+"/24", "fe80::30/64").Plug("lab", labGateway+"/24")
	h.guest = h.Host("guest").Plug("guest", "192.168.30.5/24").Via(guestGateway)
	h.guest.File("resolv.conf", "nameserver "+guestGateway+"\n")
	h.lab = h.Host("lab").Plug("lab", "192.168.40.5/24").Via(labGateway)
	h.device(slices.Concat(simnet.Printer("Office", "printer", "192.168.20.9"), simnet.Service("NAS", "_smb._tcp", "nas", "192.168.20.8"))...)
	for link, address := range map[string]string{"lan": "192.168.1.60", "guest": "192.168.30.60"} {
		socket := h.Host(link+"-desk").Plug(link, address+"/24").Multicast(link)
		simnet.NewDevice(socket, simnet.Quirks{}, simnet.Service("Desk", "_ssh._tcp", "desk", address)...)
	}
	return h
}

// documentedArguments returns those of the sdproxy command in a block of reference/access.md.
func documentedArguments(t *testing.T, marker string) []string {
	t.Helper()
	_, arguments, _ := strings.Cut(documented(t, "reference/access.md", marker), "sdproxy ")
	return strings.Fields(arguments)
}

// serveDocumented runs such a command, with its keys kept out of the machine's /var/lib.
func serveDocumented(t *testing.T, host *testnet.Host, marker string) *proxy {
	t.Helper()
	host.Run("mount", "-t", "tmpfs", "tmpfs", "/var/lib")
	return awaitProxy(&proxy{host: host, Process: host.Start(binary(t), documentedArguments(t, marker)...)})
}

// pushed returns what a client is shown of iot by DNS Push, or its error.
func (p *proxy) pushed(from *testnet.Host, server string) string {
	out, _ := from.Try(binary(from.T), "browse", "iot.home.arpa", "--once", "--server", server, "--pin", p.pin)
	return out
}

func expectLacks(t *testing.T, text string, unwanted ...string) {
	t.Helper()
	for _, hidden := range unwanted {
		if strings.Contains(text, hidden) {
			t.Errorf("%q is in:\n%s", hidden, text)
		}
	}
}

// expectNoAnswer takes a refusal or an empty answer, but not a proxy that cannot be reached.
func expectNoAnswer(t *testing.T, from *testnet.Host, args ...string) {
	t.Helper()
	testnet.Need(t, "dig")
	expectContains(t, from.Run("dig", args...), "ANSWER: 0,")
}

func TestSharesByDNSAndPush(t *testing.T) {
	for _, form := range []string{"command", "file"} {
		t.Run(form, func(t *testing.T) {
			h := newSharedHome(t)
			var p *proxy
			if form == "command" {
				p = serveDocumented(t, h.router, form)
			} else {
				p = startProxy(h.router, documented(t, "reference/access.md", form))
			}
			const types = "_services._dns-sd._udp.iot.home.arpa"

			expectDig(t, h.laptop, "NAS._smb._tcp.iot.home.arpa.", sharePort, "_smb._tcp.iot.home.arpa", "PTR")
			expectDig(t, h.laptop, "192.168.20.8", sharePort, "nas.iot.home.arpa")
			expectContains(t, p.pushed(h.laptop, gateway), "Office", "NAS")

			for _, server := range []string{guestGateway, gateway, "fe80::30%guest"} {
				expectDig(t, h.guest, "Office."+list+".", "@"+server, sharePort, list, "PTR")
				expectDig(t, h.guest, "_ipp._tcp.iot.home.arpa.", "@"+server, sharePort, types, "PTR")
				expectNoAnswer(t, h.guest, "@"+server, sharePort, "nas.iot.home.arpa")
			}
			seen := p.pushed(h.guest, guestGateway)
			expectContains(t, seen, "Office")
			expectLacks(t, seen, "NAS")

			for _, outsider := range []*testnet.Host{h.printer, h.lab} {
				expectNoAnswer(t, outsider, "@"+gateway, sharePort, list, "PTR")
				expectLacks(t, p.pushed(outsider, gateway), "Office", "NAS")
			}
			for _, client := range []*testnet.Host{h.laptop, h.guest, h.printer, h.lab} {
				expectNoAnswer(t, client, "@"+gateway, sharePort, "desk.lan.home.arpa")
				expectNoAnswer(t, client, "@"+gateway, sharePort, "desk.guest.home.arpa")
				// The targets have iot by multicast already, and the others may not see it.
				expectNoAnswer(t, client, "@"+gateway, sharePort, "b._dns-sd._udp.home.arpa", "PTR")
			}

			expectContains(t, h.router.Run(binary(t), "browse", "--once"), "Office", "NAS")
		})
	}
}

func TestSharesByMulticast(t *testing.T) {
	h := newSharedHome(t)
	testnet.Need(t, "avahi-browse")
	serveDocumented(t, h.router, "command")
	browse := func(from *testnet.Host) *testnet.Process {
		from.Desktop()
		return from.Start("avahi-browse", "--all", "--resolve", "--parsable", "--no-db-lookup")
	}
	lab, guest, lan := browse(h.lab), browse(h.guest), browse(h.laptop)

	const printer, nas = "Office;_ipp._tcp;local;printer.local;192.168.20.9;", "NAS;_smb._tcp;local;nas.local;192.168.20.8;"
	testnet.Eventually(t, "lan sees all of iot", func() bool {
		return strings.Contains(lan.Output(), printer) && strings.Contains(lan.Output(), nas)
	})
	guest.Expect(printer)
	if got := getent(h.laptop, "nas.local"); got != "192.168.20.8" {
		t.Errorf("on lan, nas.local gave %q", got)
	}
	if got := getent(h.guest, "nas.local"); got != "" {
		t.Errorf("a guest's nas.local gave %q", got)
	}
	expectLacks(t, lan.Output(), "192.168.30.60")
	expectLacks(t, guest.Output(), "NAS", "192.168.1.60")
	expectLacks(t, lab.Output(), "Office", "NAS", "Desk")
}

func TestAResolverIsNoWayRoundAShare(t *testing.T) {
	h := newSharedHome(t)
	startProxy(h.router, documented(t, "reference/access.md", "file"))
	h.router.Dnsmasq(strictDnsmasq + "server=/home.arpa/127.0.0.1#8766\nrebind-domain-ok=/home.arpa/\n") // port 53 is free
	expectDig(t, h.laptop, "192.168.20.8", sharePort, "nas.iot.home.arpa")
	for _, client := range []*testnet.Host{h.laptop, h.guest} {
		expectNoAnswer(t, client, "nas.iot.home.arpa")
		expectNoAnswer(t, client, "+subnet=192.168.1.50/32", "nas.iot.home.arpa")
		expectNoAnswer(t, client, list, "PTR")
	}
	// Nor does it help a program on the router to ask lan's address.
	expectNoAnswer(t, h.router, "@"+gateway, sharePort, "nas.iot.home.arpa")
}

func TestSharesThroughATrustedResolver(t *testing.T) {
	h := newSharedHome(t)
	p := startProxy(h.router, documented(t, "reference/access.md", "resolver")+documented(t, "reference/access.md", "file"))
	h.router.Dnsmasq(strictDnsmasq + p.sdproxy("resolver-config", "dnsmasq", "--client-subnet"))
	for range 2 { // neither is served from the other's cached answer
		expectDig(t, h.laptop, "192.168.20.8", "nas.iot.home.arpa")
		expectNoAnswer(t, h.guest, "nas.iot.home.arpa")
	}
	expectNoAnswer(t, h.guest, "+subnet=192.168.1.50/32", "nas.iot.home.arpa")
	expectDig(t, h.guest, "Office."+list+".", list, "PTR")
	expectNoAnswer(t, h.lab, "@"+labGateway, list, "PTR")
}

const tunnelGateway = "100.64.0.1"

// tunnel joins the lab's host to the router by WireGuard, as 100.64.0.2.
func (h *sharedHome) tunnel(prefixLength string) {
	h.Helper()
	near, far := h.router.WireGuard("wg0", tunnelGateway+prefixLength), h.lab.WireGuard("wg0", "100.64.0.2"+prefixLength)
	near.Peer(far, "192.168.40.5", "100.64.0.2/32")
	far.Peer(near, labGateway, tunnelGateway+"/32")
	h.lab.File("resolv.conf", "nameserver "+tunnelGateway+"\nsearch home.arpa\n")
}

func TestAShareToAWireGuardTunnel(t *testing.T) {
	for name, prefixLength := range map[string]string{"subnet": "/10", "host addresses": "/32"} {
		t.Run(name, func(t *testing.T) {
			h := newSharedHome(t)
			h.tunnel(prefixLength)
			p := serveDocumented(t, h.router, "vpn")

			expectDig(t, h.lab, "192.168.20.8", sharePort, "nas.iot.home.arpa")
			expectDig(t, h.lab, "192.168.20.8", sharePort, "+tcp", "nas.iot.home.arpa")
			expectDig(t, h.lab, "iot.home.arpa.", sharePort, "b._dns-sd._udp.home.arpa", "PTR")
			expectContains(t, p.pushed(h.lab, tunnelGateway), "Office", "NAS")

			// The tunnel's addresses give no rights on another interface.
			h.lab.Batch("link del wg0\naddress add 100.64.0.2/32 dev lab\nroute add " + tunnelGateway + " via " + labGateway + " src 100.64.0.2")
			h.router.Batch("route replace 100.64.0.2/32 via 192.168.40.5")
			expectContains(t, h.lab.Run("dig", sharePort, "nas.iot.home.arpa"), "status: REFUSED")
			expectLacks(t, p.pushed(h.lab, tunnelGateway), "Office", "NAS")
		})
	}
}

func TestATunnelsClientResolvesNames(t *testing.T) {
	expectResolved := func(h *sharedHome, p *proxy) {
		h.Helper()
		if got := getent(h.lab, "nas.iot.home.arpa"); got != "192.168.20.8" {
			h.Errorf("nas.iot.home.arpa gave %q", got)
		}
		expectContains(h.T, h.lab.Run(binary(h.T), "browse", "--once", "--pin", p.pin), "Office", "NAS")
	}
	t.Run("on port 53", func(t *testing.T) {
		h := newSharedHome(t)
		h.tunnel("/32")
		expectResolved(h, startProxy(h.router, documented(t, "reference/access.md", "vpn-port-53")))
	})
	t.Run("through dnsmasq", func(t *testing.T) {
		h := newSharedHome(t)
		h.tunnel("/10")
		p := startProxy(h.router, documented(t, "reference/access.md", "vpn-dnsmasq"))
		h.router.Dnsmasq(strictDnsmasq + p.sdproxy("resolver-config", "dnsmasq", "--client-subnet"))
		expectResolved(h, p)
	})
}
