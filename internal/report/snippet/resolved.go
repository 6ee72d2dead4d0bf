package snippet

import "strings"

// resolved forwards the proxy's name as well: its clients are on its own
// machine, so the address at which it asks is right for them.
func resolved(w *writer) error {
	w.line("# With DNSSEC on, systemd-resolved also needs the output of --anchors.")
	w.line("# Global servers share one list of domains, so set other servers on their interfaces.")
	w.line("[Resolve]")
	w.line("DNS=%v", w.Target)
	for _, z := range w.allZones() {
		// One backslash is taken off when the list is split.
		w.line("Domains=~%s", strings.ReplaceAll(bare(z.Apex), `\`, `\\`))
	}
	return nil
}

// resolvedAnchors writes negative anchors for signed zones too: positive ones
// would need a third file.
func resolvedAnchors(w *writer) error {
	w.line("; Save as /etc/dnssec-trust-anchors.d/sdproxy.negative.")
	w.line("; Any such file replaces the built-in list, so add your other private domains.")
	for _, z := range w.allZones() {
		w.line("%s", strings.ReplaceAll(bare(z.Apex), `\`, `\\`))
	}
	return nil
}
