package snippet

import "strings"

// knot writes Lua for Knot Resolver 5. It needs no anchors, since policy.STUB
// does not validate. Lua leaves backslashes alone between double brackets.
func knot(w *writer) error {
	w.line("-- Put this before any other policy.add: the first rule that matches wins.")
	w.line("local sdproxy_zones = policy.todnames({")
	for _, z := range w.zones {
		w.line("    [[%s]],", z.Apex.Fold().ZoneText())
	}
	w.line("})")
	w.line("-- Over TCP it waits for a slow device. Its cache may hold proof that .lan does not exist.")
	w.line("policy.add(policy.suffix(policy.FLAGS({'TCP', 'NO_CACHE', 'NO_0X20'}), sdproxy_zones))")
	w.line("policy.add(policy.suffix(policy.STUB('%v@%d'), sdproxy_zones))", w.Target.Addr(), w.Target.Port())
	w.line("-- The name at which clients find DNS Push.")
	for _, z := range w.servers {
		byType := map[string][]string{}
		for _, r := range w.hostRecords() {
			addr, _ := r.Addr()
			kind := "AAAA"
			if addr.Is4() {
				kind = "A"
			}
			if r.Name.Equal(z.Apex) {
				byType[kind] = append(byType[kind], "kres.str2ip('"+addr.String()+"')")
			}
		}
		if len(byType) == 0 {
			continue
		}
		w.line("policy.add(policy.domains(policy.ANSWER({")
		for _, kind := range []string{"A", "AAAA"} {
			if addrs := byType[kind]; addrs != nil {
				w.line("    [kres.type.%s] = {ttl = %d, rdata = {%s}},", kind, hostTTL, strings.Join(addrs, ", "))
			}
		}
		w.line("}, true), policy.todnames({[[%s]]})))", z.Apex.Fold().ZoneText())
	}
	return nil
}
