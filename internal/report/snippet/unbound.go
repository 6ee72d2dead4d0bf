package snippet

import "time"

// The defaults of Unbound's tcp-auth-query-timeout and discard-timeout.
const (
	unboundTCPTimeout = 3 * time.Second
	unboundDiscard    = 1900 * time.Millisecond
)

func unbound(w *writer) error {
	anchors, err := w.anchors(w.zones)
	if err != nil {
		return err
	}
	w.line("server:")
	if w.Target.Addr().IsLoopback() {
		w.line("    do-not-query-localhost: no")
	}
	if w.timeout() > unboundTCPTimeout {
		w.line("    # Longer than sdproxy's query_wait.")
		w.line("    tcp-auth-query-timeout: %d", w.timeout().Milliseconds())
	}
	if w.config.QueryWait.Duration >= unboundDiscard {
		w.line("    # Uncomment if your Unbound has this option, or clients must ask twice for an absent name.")
		w.line("    # discard-timeout: %d", w.timeout().Milliseconds())
	}
	w.line("    # The name at which clients find DNS Push.")
	for _, r := range w.hostRecords() {
		w.line(`    local-data: "%v"`, r)
	}
	w.line("    # Unbound would answer for home.arpa and private reverse zones by itself.")
	for i, a := range anchors {
		w.line(`    local-zone: "%s" transparent`, a.zone)
		if a.ds == "" {
			w.line(`    domain-insecure: "%s"`, a.zone)
		} else {
			w.line(`    trust-anchor: "%s DS %s"`, a.zone, a.ds)
		}
		if holdsHosts(w.zones[i].Apex) {
			w.line(`    private-domain: "%s"`, a.zone)
		}
	}
	w.line("# Over TCP, Unbound waits for a slow device and does not take it for packet loss.")
	w.line("# With no cache, serve-expired and cache-min-ttl cannot give a device's former address.")
	for _, z := range w.zones {
		w.line("stub-zone:\n    name: \"%s\"\n    stub-addr: %v@%d\n    stub-tcp-upstream: yes", z.Apex.ZoneText(), w.Target.Addr(), w.Target.Port())
		// A signed zone needs this too: a trust anchor does not stop Unbound from denying
		// a name by the root's cached NSEC records (RFC 8198), as domain-insecure does.
		w.line("    stub-no-cache: yes")
	}
	return nil
}
