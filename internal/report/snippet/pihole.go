package snippet

// pihole writes for the dnsmasq that is built into Pi-hole.
func pihole(w *writer) error {
	w.line("# Save as /etc/dnsmasq.d/sdproxy.conf. Pi-hole 6 reads it only after:")
	w.line("#   pihole-FTL --config misc.etc_dnsmasq_d true")
	// Pi-hole sets use-stale-cache itself, and dnsmasq takes that neither twice nor by domain.
	w.line("# So that it gives no expired answers:")
	w.line("#   pihole-FTL --config dns.cache.optimizer -1")
	if !w.ClientSubnet { // with which it caches nothing
		w.note("Pi-hole 6 gives expired answers for an hour, so a new device or address is wrong at the first query; set its dns.cache.optimizer to -1")
	}
	return dnsmasqLines(w, "Pi-hole")
}
