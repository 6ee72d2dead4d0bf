package snippet

// pihole writes for the dnsmasq that is built into Pi-hole.
func pihole(w *writer) error {
	w.line("# Save as /etc/dnsmasq.d/sdproxy.conf. Pi-hole 6 reads it only after:")
	w.line("#   pihole-FTL --config misc.etc_dnsmasq_d true")
	return dnsmasqLines(w, "Pi-hole")
}
