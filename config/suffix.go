package config

import (
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
)

// checkSuffix admits what fits in a host's name as well as in a service's.
func (d *document) checkSuffix(path, suffix string) {
	if suffix == "" {
		return
	}
	isNoWord := func(word string) bool { return word == "" || strings.ContainsFunc(word, dnssd.SeparatesWords) }
	switch words := strings.Split(strings.ReplaceAll(suffix, "-", " "), " "); {
	case slices.ContainsFunc(words, isNoWord):
		d.report(path, `%q cannot end a name; write letters and digits, with a space or a hyphen between words, `+
			`like "parents" for nas-parents.local%s`, suffix, invisibleIn(suffix))
	case len(suffix) > dnssd.MaxSuffix:
		d.report(path, "%q leaves too little room for a device's name; keep it to %d bytes", suffix, dnssd.MaxSuffix)
	}
}
