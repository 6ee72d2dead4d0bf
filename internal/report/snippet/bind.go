package snippet

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/bridge"
)

func bind(w *writer) error {
	if w.Target.Port() != 53 {
		return fmt.Errorf("delegation needs the proxy on port 53, not %d; add an address of its own with that port to listen.dns", w.Target.Port())
	}
	w.line("; Each record goes into the zone that is the parent of its name.")
	w.line("; If BIND validates and a parent is private, it also needs the output of --anchors.")
	w.line("; Do not set stale-answer-client-timeout to 0, or BIND gives a device's former address.")
	for _, r := range w.hostRecords() {
		w.line("%v", r)
	}
	for _, z := range w.zones {
		// BIND ignores records below a delegation, which covers them.
		if slices.ContainsFunc(w.zones, func(outer bridge.ZoneInfo) bool { return covers(outer, z) }) {
			continue
		}
		for _, server := range z.Servers {
			w.line("%s %d NS %s", z.Apex.ZoneText(), hostTTL, server.ZoneText())
		}
	}
	return nil
}

func covers(outer, inner bridge.ZoneInfo) bool {
	return inner.Apex.Within(outer.Apex) && !inner.Apex.Equal(outer.Apex)
}

func bindAnchors(w *writer) error {
	anchors, err := w.anchors(w.zones)
	if err != nil {
		return err
	}
	if w.config.DNSSEC.Enabled {
		w.line("# For named.conf, outside options.\ntrust-anchors {")
	} else {
		w.line("# For named.conf, inside options.\nvalidate-except {")
	}
	for _, a := range anchors {
		if a.ds == "" {
			w.line(`    "%s";`, a.zone)
			continue
		}
		digest := strings.LastIndex(a.ds, " ")
		w.line(`    "%s" static-ds %s "%s";`, a.zone, a.ds[:digest], a.ds[digest+1:])
	}
	w.line("};")
	return nil
}
