package snippet

import "time"

// powerDNSTotal is the default of max-total-msec.
const powerDNSTotal = 7 * time.Second

func powerDNS(w *writer) error {
	w.line("# PowerDNS Recursor also needs the output of --anchors in its lua-config-file.")
	w.line("# If forward-zones is set already, change the first = to +=.")
	operator := "=" // += is an error until there is a value
	for _, z := range w.zones {
		w.line("forward-zones%s%s=%v", operator, bare(z.Apex), w.Target)
		operator = "+="
	}
	w.line("# The name at which clients find DNS Push.")
	target := w.hostTarget()
	for _, z := range w.servers {
		w.line("forward-zones%s%s=%v", operator, bare(z.Apex), target)
		operator = "+="
	}
	w.line("# Longer than sdproxy's query_wait, or an absent name would be SERVFAIL.")
	w.line("network-timeout=%d", w.timeout().Milliseconds())
	if total := 2 * w.timeout(); total > powerDNSTotal {
		w.line("max-total-msec=%d", total.Milliseconds())
	}
	return nil
}

func powerDNSAnchors(w *writer) error {
	anchors, err := w.anchors(w.allZones())
	if err != nil {
		return err
	}
	// Lua leaves backslashes alone between double brackets.
	w.line("-- For the end of lua-config-file.")
	if w.config.DNSSEC.Enabled {
		w.line("-- Give any readTrustAnchorsFromFile above a second argument of 0, or its refresh drops these.")
	}
	for _, a := range anchors {
		if a.ds == "" {
			w.line(`addNTA([[%s]], "sdproxy")`, a.zone)
		} else {
			w.line(`addTA([[%s]], "%s")`, a.zone, a.ds)
		}
	}
	return nil
}
