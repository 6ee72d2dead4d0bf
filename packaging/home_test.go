//go:build linux

package packaging

import (
	"regexp"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// installBlock returns the block of install.md that follows a marker.
func installBlock(t *testing.T, marker string) string {
	t.Helper()
	return docBlock(t, "install.md", marker)
}

func docBlock(t *testing.T, page, marker string) string {
	t.Helper()
	match := regexp.MustCompile("(?s)<!-- " + marker + " -->\n```\\w*\n(.*?)```").FindStringSubmatch(read(t, "../docs", page))
	if match == nil {
		t.Fatalf("%s has no block marked %s", page, marker)
	}
	return match[1]
}

// A home has the networks of install.md, and eth7, which the first release
// served. Each of iot and eth7 has a printer.
type home struct {
	t              *testing.T
	network        *testnet.Network
	router, laptop *testnet.Host
}

// homeDnsmasq holds port 53 on every address, as it does by default.
const homeDnsmasq = "address=/router.example/192.168.1.1"

func newHome(t *testing.T) *home {
	t.Helper()
	testnet.Need(t, "dig", "dnsmasq", "avahi-browse")
	n := testnet.New(t)
	h := &home{t: t, network: n, router: n.Host("router").Plug("lan", "192.168.1.1/24").Plug("guest", "192.168.30.1/24")}
	for link, subnet := range map[string]string{"iot": "192.168.20.", "eth7": "192.168.7."} {
		h.router.Plug(link, subnet+"1/24")
		socket := n.Host("printer-"+link).Plug(link, subnet+"9/24").Multicast(link)
		simnet.NewDevice(socket, simnet.Quirks{}, simnet.Printer("Office", "printer", subnet+"9")...)
	}
	h.laptop = n.Host("laptop").Plug("lan", "192.168.1.50/24").Via("192.168.1.1")
	h.laptop.File("resolv.conf", "nameserver 192.168.1.1\n")
	return h
}

func (h *home) expectAnswer(want string, args ...string) {
	h.t.Helper()
	testnet.Eventually(h.t, strings.Join(args, " ")+" gives "+want, func() bool {
		out, _ := h.laptop.Try("dig", append([]string{"+short", "+time=2", "+tries=1"}, args...)...)
		return strings.HasPrefix(out, want)
	})
}

func (h *home) expectDnsmasq() {
	h.t.Helper()
	h.expectAnswer("192.168.1.1", "router.example")
}

func (h *home) expectServed(domain, port string) {
	h.t.Helper()
	h.expectAnswer("Office._ipp._tcp.", "-p", port, "_ipp._tcp."+domain, "PTR")
}

// declareSets gives the router the table of install.md, with the OpenWrt package's sets.
func (h *home) declareSets() {
	h.t.Helper()
	testnet.Need(h.t, "nft")
	sets := run(h.t, nil, "sh", "-c", ". openwrt/files/sets.sh; print_sets")
	h.router.Run("nft", "--file", h.router.File("sets.nft", "table inet home {\n"+sets+"}\n"))
}

func (h *home) expectOpened() {
	h.t.Helper()
	testnet.Eventually(h.t, "the printer's port is opened to lan", func() bool {
		return strings.Contains(h.router.Run("nft", "-n", "list", "set", "inet", "home", "sdproxy_ports4"), `"lan" . 192.168.20.9 . 6 . 631`)
	})
}

// A witness hears what the proxy says of the printer's copy on the laptop's link.
type witness struct {
	*testnet.Listener
	t      *testing.T
	laptop *testnet.Host
}

func newWitness(t *testing.T, laptop *testnet.Host, link string) witness {
	return witness{laptop.Listen(link), t, laptop}
}

// awaitCopy waits until the process that runs now publishes the printer.
func (w witness) awaitCopy() {
	w.t.Helper()
	testnet.Eventually(w.t, "the printer is mirrored", func() bool {
		out, _ := w.laptop.Try("dig", "+short", "+time=1", "+tries=1", "-p5353", "_ipp._tcp.local", "PTR")
		return strings.HasPrefix(out, "Office.") && w.Listed() == 1
	})
}

// expectHandover runs what should replace the proxy with no goodbye.
func (w witness) expectHandover(what string, replace func()) {
	w.t.Helper()
	w.awaitCopy()
	before := w.Goodbyes()
	replace()
	w.awaitCopy()
	if w.Goodbyes() != before {
		w.t.Errorf("%s said goodbye", what)
	}
}

// expectGoodbye runs what should end the proxy with a goodbye.
func (w witness) expectGoodbye(what string, end func()) {
	w.t.Helper()
	w.awaitCopy()
	before := w.Goodbyes()
	end()
	testnet.Eventually(w.t, what+" says goodbye", func() bool { return w.Goodbyes() > before })
}

// expectMirrored looks for the printer as a print dialog does.
func (h *home) expectMirrored() {
	h.t.Helper()
	h.laptop.Desktop()
	h.laptop.Start("avahi-browse", "--resolve", "--parsable", "_ipp._tcp").Expect("printer.local;192.168.20.9;")
}
