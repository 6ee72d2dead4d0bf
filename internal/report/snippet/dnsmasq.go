package snippet

import (
	"slices"
	"strings"
)

func dnsmasq(w *writer) error {
	w.line("# Leave use-stale-cache and min-cache-ttl off, or dnsmasq gives a device's former address.")
	return dnsmasqLines(w, "dnsmasq")
}

// dnsmasqLines needs no anchors: dnsmasq does not validate a domain that has
// its own server and no trust-anchor.
func dnsmasqLines(w *writer, product string) error {
	w.line("# Send sdproxy's zones to it, and accept private addresses from them.")
	// It would turn Unicode into Punycode.
	domains, err := w.domains(alphabet{product, "-_ ", "letters, digits, hyphens and single spaces"})
	if err != nil {
		return err
	}
	for _, domain := range domains {
		text := strings.Join(slices.Collect(domain.Labels()), ".")
		w.line("server=/%s/%v#%d", text, w.Target.Addr(), w.Target.Port())
		if holdsHosts(domain) {
			w.line("rebind-domain-ok=/%s/", text)
		}
	}
	w.line("# The name at which clients find DNS Push.")
	// On the proxy's own machine, dnsmasq can follow the links' addresses.
	local := w.wouldGiveLoopback()
	for _, iface := range w.plan.ClientInterfaces() {
		if local && isPlain(iface.Name, "-_.") {
			w.line("interface-name=%s,%s", bare(w.config.Hostname), iface.Name)
		}
	}
	for _, r := range w.hostRecords() {
		if !local || !r.Name.Equal(w.config.Hostname) {
			addr, _ := r.Addr()
			w.line("host-record=%s,%v", bare(r.Name), addr)
		}
	}
	if w.ClientSubnet {
		w.line("# Name each client, in place of whatever it claims. Every upstream server sees this.")
		w.line("add-subnet=32,128\nstrip-subnet")
	}
	return nil
}
