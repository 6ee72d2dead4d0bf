package mirror

import (
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// ending returns what word adds to a name in .local: " (office)" for a service,
// or "-office" for a host.
func ending(name wire.Name, word string) string {
	if parsed, _ := dnssd.Parse(name, dnssd.Local); parsed.Shape == dnssd.Instance {
		return " (" + word + ")"
	}
	return "-" + strings.Join(strings.FieldsFunc(dnssd.Fold(word), dnssd.SeparatesWords), "-")
}

// withSuffix returns the root if the name is too long for it.
func withSuffix(name wire.Name, word string) wire.Name {
	if word == "" {
		return name
	}
	label, parent := name.Cut()
	suffixed, err := parent.Child(dnssd.WithSuffix(label, ending(name, word)))
	if err != nil {
		return wire.Name{}
	}
	return suffixed
}

// withoutSuffix undoes [withSuffix], and fails for a name that lacks the suffix.
func withoutSuffix(name wire.Name, word string) (wire.Name, bool) {
	if word == "" {
		return name, true
	}
	label, parent := name.Cut()
	rest, hasSuffix := strings.CutSuffix(dnssd.Fold(label), dnssd.Fold(ending(name, word)))
	if !hasSuffix || rest == "" {
		return wire.Name{}, false
	}
	bare, err := parent.Child(label[:len(rest)])
	return bare, err == nil
}

// suffixedURLHost fails for a host that is not in .local, or if there is no suffix.
func suffixedURLHost(urlHost, word string) (string, bool) {
	if word == "" || !strings.HasSuffix(dnssd.Fold(urlHost), ".local") {
		return "", false
	}
	host, err := wire.Name{}.Child(strings.Split(urlHost, ".")...)
	if err != nil {
		return "", false
	}
	suffixed := withSuffix(host, word)
	return dnssd.URLHost(suffixed), !suffixed.IsRoot()
}

// withCastSuffix adds word to fn, which Cast's senders list in place of the
// service's name.
func withCastSuffix(txt wire.Record, word string) wire.Record {
	const maxText = 255 // RFC 1035 §3.3
	texts, suffix := txt.Texts(), " ("+word+")"
	for i, text := range texts {
		if strings.HasPrefix(dnssd.Fold(text), "fn=") {
			texts[i] = dnssd.Shorten(text, maxText-len(suffix)) + suffix
		}
	}
	return wire.NewTXT(txt.Name, txt.TTL, texts...)
}

// suffixedZones returns Zones, each with the suffix of its first feed that has
// one. A host has one name for all its services, so no feed can have its own.
func (c *Config) suffixedZones() []Zone {
	if !slices.ContainsFunc(c.Feeds, func(f Feed) bool { return f.Suffix != "" }) {
		return c.Zones // which all mirrors share
	}
	zones := slices.Clone(c.Zones)
	for _, f := range c.Feeds {
		for i := range zones {
			if zones[i].suffix == "" && f.takesFrom(zones[i].Domain) {
				zones[i].suffix = f.Suffix
			}
		}
	}
	return zones
}

// dropResuffixed withdraws the replicas whose zone has another suffix now, so
// that they begin afresh.
func (m *Mirror) dropResuffixed() {
	isResuffixed := func(r *replica) bool {
		zone, _ := m.zones.closest(r.source)
		return zone != nil && zone.suffix != r.zone.suffix
	}
	for _, r := range m.replicas {
		if isResuffixed(r) || r.host != nil && isResuffixed(r.host) {
			r.wantedAsHost = false
			m.setService(r, noService)
		}
	}
}
